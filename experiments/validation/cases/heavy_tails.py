"""Noise whose tail falls as a power."""

from typing import ClassVar

import numpy as np
from scipy import stats

from ..case import KnownDistribution
from ..marginals import Lognormal, Normal, Uniform, Weibull


class LandingOffset(KnownDistribution):
    """How far downwind a drone lands. Gusts give the error Student's distribution."""

    inputs: ClassVar = {"wind": Weibull(2, 6), "bias": Normal(0, 0.5), "mass": Uniform(2, 5)}
    above = 5.0

    def distribution(self, x):
        wind, bias, mass = x.T
        return stats.t(5, loc=bias + 0.06 * wind**2 / mass, scale=0.3 + 0.03 * wind)


class RiverFlood(KnownDistribution):
    """A year's largest discharge, which is Fréchet with ξ = 0.2."""

    inputs: ClassVar = {"rainfall": Lognormal(1, 0.3), "paved": Uniform(0.1, 0.5), "snow": Weibull(1.5, 1)}
    above = 500.0

    def distribution(self, x):
        rainfall, paved, snow = x.T
        runoff = 100 * rainfall**1.5 * (0.6 + paved)
        return stats.genextreme(-0.2, loc=runoff + 20 * snow, scale=0.15 * runoff)


class RepairTime(KnownDistribution):
    """The hours until a line is back in service, which are log-logistic. Five inputs."""

    inputs: ClassVar = {
        "damage": Lognormal(1, 0.6),
        "distance": Uniform(5, 80),
        "crew": Uniform(2, 6),
        "wind": Weibull(2, 8),
        "spares": Normal(0, 1),
    }
    above = 39.0

    def distribution(self, x):
        damage, distance, crew, wind, spares = x.T
        work = 8 * damage / np.sqrt(crew) * (1 + (wind / 15) ** 2) * np.exp(-0.15 * spares)
        return stats.fisk(5, loc=distance / 40, scale=work)
