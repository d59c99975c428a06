"""Responses that fail when they are too small, with lower tails that no normal distribution has."""

from typing import ClassVar

import numpy as np
from scipy import stats

from ..case import Case, KnownDistribution
from ..marginals import Lognormal, Normal, Uniform, Weibull


class ChainMargin(KnownDistribution):
    """The Weibull strength of a corroded chain's weakest link, less its load."""

    inputs: ClassVar = {"diameter": Normal(10, 0.4), "corrosion": Lognormal(0.6, 0.3), "load": Lognormal(25, 5)}
    below = 1.6

    def distribution(self, x):
        diameter, corrosion, load = x.T
        return stats.weibull_min(9, loc=-load, scale=0.8 * np.maximum(diameter - corrosion, 1) ** 2)


class FirstBearing(Case):
    """The life of the first of twelve bearings to fail. Six inputs."""

    inputs: ClassVar = {
        "load": Lognormal(1, 0.15),
        "speed": Uniform(0.7, 1.3),
        "viscosity": Lognormal(1, 0.2),
        "dirt": Weibull(1.5, 1),
        "temperature": Normal(60, 8),
        "preload": Uniform(0, 0.2),
    }
    below = 2.5

    def life(self, x):
        load, speed, viscosity, dirt, temperature, preload = x.T
        film = np.tanh(viscosity * np.exp((60 - temperature) / 40))
        return stats.lognorm(0.5, scale=100 * film / (load + preload) ** 3 / speed / (1 + 0.3 * dirt))

    def simulate(self, x, generator):
        return self.life(x).ppf(-np.expm1(-generator.exponential(size=len(x)) / 12))

    def conditional_pf(self, x):
        return -np.expm1(12 * self.life(x).logsf(self.below))


class RadioFading(Case):
    """The power received over a link with Nakagami fading, in decibels."""

    inputs: ClassVar = {"distance": Uniform(1, 10), "shadowing": Normal(0, 3), "rain": Weibull(0.9, 1.0)}
    below = 10.0

    def mean(self, x):
        distance, shadowing, rain = x.T
        return 45 - 20 * np.log10(distance) + shadowing - 0.2 * rain * distance

    def simulate(self, x, generator):
        return self.mean(x) + 10 * np.log10(generator.gamma(3, 1 / 3, len(x)))

    def conditional_pf(self, x):
        return stats.gamma.cdf(10 ** ((self.below - self.mean(x)) / 10), 3, scale=1 / 3)
