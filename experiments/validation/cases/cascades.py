"""Counts that scatter far more than Poisson's, because one event brings on others."""

from typing import ClassVar

import numpy as np
from scipy import stats
from scipy.special import expit

from ..case import Case, KnownDistribution
from ..marginals import Lognormal, Normal, Uniform, Weibull


class Aftershocks(KnownDistribution):
    """The negative binomial number of aftershocks."""

    inputs: ClassVar = {"magnitude": Weibull(1.3, 0.7), "depth": Uniform(5, 30), "productivity": Lognormal(2, 0.6)}
    above = 40

    def distribution(self, x):
        magnitude, depth, productivity = x.T
        mean = productivity * np.exp(1.1 * magnitude - depth / 40)
        return stats.nbinom(4, 4 / (4 + mean))


class GridTrips(Case):
    """The lines that trip after two have, where each trips a Poisson number more. The count stops at 200."""

    inputs: ClassVar = {"loading": Normal(0.6, 0.12), "heat": Weibull(2, 1)}
    above = 24

    def offspring(self, x):
        loading, heat = x.T
        return 1.3 * expit(7 * (loading - 0.85) + 0.4 * heat)

    def simulate(self, x, generator):
        new, total = np.full((2, len(x)), 2)
        while new.any():
            new = generator.poisson(self.offspring(x) * new) * (total < 200)
            total = total + new
        return np.minimum(total, 200).astype(float)

    def conditional_pf(self, x):
        """By the Borel-Tanner distribution."""
        totals = np.arange(2, self.above)
        return 1 - (2 / totals * stats.poisson.pmf(totals - 2, self.offspring(x)[:, None] * totals)).sum(1)


class BrokenWires(KnownDistribution):
    """The broken wires among a cable's 60, which share a hidden cause."""

    inputs: ClassVar = {"stress": Lognormal(1, 0.2), "age": Uniform(0, 1), "humidity": Normal(0, 1)}
    above = 20

    def distribution(self, x):
        stress, age, humidity = x.T
        share = expit(-4 + 3 * np.log(stress) + 1.2 * age + 0.4 * humidity)
        return stats.betabinom(60, 40 * share, 40 * (1 - share))
