"""Simulators that print only 0 or 1."""

from typing import ClassVar

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr

from ..case import Case
from ..marginals import Lognormal, Normal, Uniform


class DropTest(Case):
    """Whether a glass screen cracks when dropped. Its weakest flaw gives it a Weibull strength."""

    inputs: ClassVar = {"height": Lognormal(1.0, 0.4), "thickness": Lognormal(0.7, 0.06), "angle": Uniform(0, 1.5)}
    above = 0.5

    def stress(self, x):
        """As a share of the characteristic strength."""
        height, thickness, angle = x.T
        return 0.22 * np.sqrt(height) / thickness**1.5 * (1 + 0.4 * np.sin(angle))

    def simulate(self, x, generator):
        return (self.stress(x) >= generator.weibull(12, len(x))).astype(float)

    def conditional_pf(self, x):
        return -np.expm1(-(self.stress(x) ** 12))


class VotingSensors(Case):
    """Whether two of three sensors drop out. They do so in heat and in damp cold: two regions of failure."""

    inputs: ClassVar = {"temperature": Normal(15, 12), "humidity": Uniform(0.2, 1.0)}
    above = 1

    def dropout(self, x):
        temperature, humidity = x.T
        return np.maximum(expit((temperature - 48) / 2.5), expit((20 * humidity - 30 - temperature) / 2.5))

    def simulate(self, x, generator):
        return (generator.binomial(3, self.dropout(x)) >= 2).astype(float)

    def conditional_pf(self, x):
        return stats.binom.sf(1, 3, self.dropout(x))


class LeveeBreach(Case):
    """Whether all eleven sections of a levee hold in a flood, each with a hidden weakness. Here 0 is the failure."""

    inputs: ClassVar = {"water": Lognormal(3.0, 0.6), **{f"crest{k}": Normal(5.8 + 0.05 * k, 0.25) for k in range(11)}}
    below = 0

    def simulate(self, x, generator):
        resistance = x[:, 1:] + 0.3 * generator.standard_normal((len(x), 11))
        return (resistance.min(1) > x[:, 0]).astype(float)

    def conditional_pf(self, x):
        return 1 - ndtr((x[:, 1:] - x[:, :1]) / 0.3).prod(1)
