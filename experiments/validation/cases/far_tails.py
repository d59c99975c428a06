"""Largest loads at a Pf of 1e-5 or less, where the answer leans on the shape of the tail."""

from typing import ClassVar

import numpy as np
from scipy import stats

from ..case import Case, KnownDistribution
from ..marginals import Lognormal, Normal, Uniform, Weibull


class HullBending(Case):
    """The largest of the Rayleigh peaks of a ship's bending moment in a sea state, on top of that in still water."""

    inputs: ClassVar = {"wave_height": Weibull(1.4, 3.0), "period": Lognormal(8, 1.5), "still_water": Normal(2, 0.3)}
    above = 22.0

    def peaks(self, x):
        """Their number and their scale."""
        height, period, _ = x.T
        return 7200 / period, 0.4 * height**0.85 * np.exp(-(np.log(period / 9) ** 2))

    def simulate(self, x, generator):
        number, scale = self.peaks(x)
        return x[:, 2] + scale * np.sqrt(-2 * np.log(-np.expm1(-generator.exponential(size=len(x)) / number)))

    def conditional_pf(self, x):
        number, scale = self.peaks(x)
        return -np.expm1(number * np.log1p(-np.exp(-((np.maximum(self.above - x[:, 2], 0.01) / scale) ** 2) / 2)))


class MooringTension(KnownDistribution):
    """The largest tension in a line, which slow drift gives a Gumbel distribution."""

    inputs: ClassVar = {"wave_height": Weibull(1.6, 2.5), "current": Weibull(2.0, 0.5), "heading": Uniform(0, 3.14)}
    above = 20.0

    def distribution(self, x):
        height, current, heading = x.T
        drift = 0.1 + 0.06 * height**1.5 * (1 + 0.3 * np.cos(heading))
        return stats.gumbel_r(2 + 1.5 * current**2 + 4 * drift, drift)


class IceLoad(Case):
    """The largest of 40 lognormal impacts of ice floes on a pier in one day."""

    inputs: ClassVar = {"thickness": Weibull(2.5, 0.6), "strength": Lognormal(1.5, 0.3), "speed": Uniform(0.1, 1.0)}
    above = 9.0

    def impact(self, x):
        thickness, strength, speed = x.T
        return stats.lognorm(0.25 + 0.1 * speed, scale=0.05 + strength * thickness**0.8)

    def simulate(self, x, generator):
        return self.impact(x).isf(-np.expm1(-generator.exponential(size=len(x)) / 40))

    def conditional_pf(self, x):
        return -np.expm1(40 * self.impact(x).logcdf(self.above))
