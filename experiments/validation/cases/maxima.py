"""Maxima of random processes, with tails a little lighter and a little heavier than Gumbel's."""

from typing import ClassVar

import numpy as np
from scipy import stats

from ..case import Case
from ..marginals import Lognormal, Uniform, Weibull


class StormCrest(Case):
    """The highest of the Weibull crests in three hours of sea. Steep seas have the longer tail. Pf is very small."""

    inputs: ClassVar = {"wave_height": Weibull(1.5, 2.8), "steepness": Uniform(0.02, 0.06)}
    above = 20.0

    def crests(self, x):
        """Their number, scale and shape."""
        height, steepness = x.T
        period = 2 + np.sqrt(0.64 * height / steepness)
        return 10_800 / period, height * (0.35 + 0.3 * steepness), 2 - 2 * steepness

    def simulate(self, x, generator):
        number, scale, shape = self.crests(x)
        return scale * (-np.log(-np.expm1(-generator.exponential(size=len(x)) / number))) ** (1 / shape)

    def conditional_pf(self, x):
        number, scale, shape = self.crests(x)
        return -np.expm1(number * np.log1p(-np.exp(-((self.above / scale) ** shape))))


class GustPressure(Case):
    """The peak pressure on a panel, from a wind speed that is an autoregressive Gaussian process."""

    inputs: ClassVar = {
        "wind": Weibull(2.2, 12),
        "turbulence": Lognormal(0.16, 0.04),
        "correlation": Uniform(0.5, 0.95),
        "drag": Lognormal(1.2, 0.1),
    }
    above = 1250.0

    def simulate(self, x, generator):
        wind, turbulence, correlation, drag = x.T
        innovation = np.sqrt(1 - correlation**2)
        gust = peak = generator.standard_normal(len(x))
        for _ in range(60):
            gust = correlation * gust + innovation * generator.standard_normal(len(x))
            peak = np.maximum(peak, gust)
        return 0.6 * drag * (wind * (1 + turbulence * peak)) ** 2


class DeepestPit(Case):
    """The deepest of a Poisson number of corrosion pits, whose depths have a generalised Pareto tail of shape 0.1."""

    inputs: ClassVar = {"age": Uniform(5, 30), "corrosivity": Lognormal(0.05, 0.025), "pit_rate": Lognormal(5, 2)}
    above = 10.0

    def pits(self, x):
        """Their mean number, and the distribution of one depth."""
        age, corrosivity, rate = x.T
        return 10 + rate * age, stats.genpareto(0.1, scale=corrosivity * np.sqrt(age))

    def simulate(self, x, generator):
        mean, depth = self.pits(x)
        number = np.maximum(generator.poisson(mean), 1e-300)  # with no pit, the depth below is 0
        return depth.isf(-np.expm1(-generator.exponential(size=len(x)) / number))

    def conditional_pf(self, x):
        mean, depth = self.pits(x)
        return -np.expm1(-mean * depth.sf(self.above))
