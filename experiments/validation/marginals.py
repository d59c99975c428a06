"""Input distributions with torchrel's names and arguments, and formulas of their own for the references."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr


@dataclass(frozen=True)
class Normal:
    mean: float
    std: float

    def from_normal(self, u):
        return self.mean + self.std * u


@dataclass(frozen=True)
class Lognormal:
    mean: float
    std: float

    def from_normal(self, u):
        variance = np.log1p((self.std / self.mean) ** 2)
        return self.mean * np.exp(np.sqrt(variance) * u - variance / 2)


@dataclass(frozen=True)
class Uniform:
    lower: float
    upper: float

    def from_normal(self, u):
        return self.lower + (self.upper - self.lower) * ndtr(u)


@dataclass(frozen=True)
class Weibull:
    shape: float
    scale: float

    def from_normal(self, u):
        return self.scale * (-log_ndtr(-u)) ** (1 / self.shape)
