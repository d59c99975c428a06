"""Pass or fail, with a probability of failure that is no probit or logit of the inputs."""

from typing import ClassVar

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr

from ..case import KnownDistribution
from ..marginals import Lognormal, Normal, Uniform, Weibull


class InsulatorFlashover(KnownDistribution):
    """Whether any of many weak spots flashes over."""

    inputs: ClassVar = {"voltage": Lognormal(1, 0.15), "salt": Weibull(1.2, 1), "humidity": Uniform(0.3, 1)}
    above = 1

    def distribution(self, x):
        voltage, salt, humidity = x.T
        return stats.bernoulli(-np.expm1(-((voltage * (1 + 0.25 * salt * humidity) / 2.3) ** 11)))


class SoilLiquefaction(KnownDistribution):
    """Whether a layer of sand liquefies. Five inputs."""

    inputs: ClassVar = {
        "shaking": Lognormal(0.1, 0.06),
        "density": Normal(22, 4),
        "fines": Uniform(0, 30),
        "water_table": Uniform(1, 6),
        "magnitude": Normal(6.5, 0.4),
    }
    above = 1

    def distribution(self, x):
        shaking, density, fines, water_table, magnitude = x.T
        demand = shaking * (1.1 - 0.06 * water_table) * (magnitude / 7.5) ** 2
        capacity = 0.08 * np.exp((density + 0.1 * fines) / 28 + (density / 45) ** 2)
        return stats.bernoulli(expit(np.log(demand / capacity) / 0.15))


class GasIgnition(KnownDistribution):
    """Whether a leak ignites, which takes a mixture between two limits and a strong enough spark."""

    inputs: ClassVar = {"leak": Lognormal(1, 0.8), "ventilation": Lognormal(1, 0.3), "spark": Lognormal(1, 0.5)}
    above = 1

    def distribution(self, x):
        leak, ventilation, spark = x.T
        richness = np.log(leak / ventilation)
        return stats.bernoulli(ndtr((richness - 1.7) / 0.25) * ndtr((2.8 - richness) / 0.25) * -np.expm1(-(spark**2)))
