"""Positive responses whose skewness changes with the inputs."""

from typing import ClassVar

import numpy as np
from scipy import stats

from ..case import KnownDistribution
from ..marginals import Lognormal, Normal, Uniform, Weibull


class WearDepth(KnownDistribution):
    """Wear that grows as a gamma process."""

    inputs: ClassVar = {"hours": Uniform(1, 10), "pressure": Lognormal(1, 0.35), "hardness": Normal(1, 0.08)}
    above = 2.6

    def distribution(self, x):
        hours, pressure, hardness = x.T
        return stats.gamma(0.8 * hours, scale=0.1 * pressure / hardness**2)


class PlumeArrival(KnownDistribution):
    """The time at which a pollutant first reaches a well, by drift and diffusion."""

    inputs: ClassVar = {"distance": Uniform(80, 120), "velocity": Lognormal(1, 0.4), "diffusion": Lognormal(4, 2)}
    below = 23.0

    def distribution(self, x):
        distance, velocity, diffusion = x.T
        shape = distance**2 / (2 * diffusion)
        return stats.invgauss(distance / velocity / shape, scale=shape)


class ShaftWhirl(KnownDistribution):
    """The amplitude of a steady unbalance plus random vibration, which has Rice's distribution."""

    inputs: ClassVar = {"unbalance": Weibull(2, 1), "speed": Normal(1, 0.1), "roughness": Lognormal(0.5, 0.15)}
    above = 3.7

    def distribution(self, x):
        unbalance, speed, roughness = x.T
        return stats.rice(unbalance * np.square(speed) / roughness, scale=roughness)
