"""Responses that grow without bound, whereupon the solver prints a huge number."""

from typing import ClassVar

import numpy as np
from scipy import stats

from ..case import Case
from ..marginals import Lognormal, Uniform, Weibull


class ShipCapsize(Case):
    """The peak roll in degrees, with a righting moment that vanishes at a large angle. A capsize prints 9999."""

    inputs: ClassVar = {
        "sea": Weibull(2.5, 0.07),
        "damping": Lognormal(0.06, 0.015),
        "vanishing_angle": Uniform(0.9, 1.3),
    }
    above = 45.0

    def simulate(self, x, generator):
        sea, damping, vanishing = x.T
        step = 0.25
        roll, rate, peak = np.zeros((3, len(x)))
        for _ in range(120):
            rate -= step * (2 * damping * rate + roll * (1 - (roll / vanishing) ** 2))
            rate += np.sqrt(step) * sea * generator.standard_normal(len(x))
            roll = np.clip(roll + step * rate, -np.pi, np.pi)
            peak = np.maximum(peak, np.abs(roll))
        return np.where(peak < np.pi, np.degrees(peak), 9999.0)


class RunawayCrack(Case):
    """A crack's length by Paris' law with exponent 4, under a gamma sum of storm loads. A fracture prints 1e10."""

    inputs: ClassVar = {"flaw": Lognormal(1.0, 0.3), "stress": Lognormal(1.0, 0.15), "storms": Uniform(5, 15)}
    above = 5.0

    def simulate(self, x, generator):
        flaw, stress, storms = x.T
        inverse_length = 1 / flaw - 0.012 * stress**4 * generator.gamma(storms)
        return 1 / np.where(inverse_length > 1 / 50, inverse_length, 1e-10)

    def conditional_pf(self, x):
        flaw, stress, storms = x.T
        return stats.gamma.sf((1 / flaw - 1 / self.above) / (0.012 * stress**4), storms)


class BucklingColumn(Case):
    """The sway of a crooked column under eight floors. Past buckling it is anything from 1e3 to 1e12. Ten inputs."""

    inputs: ClassVar = {
        "buckling_load": Lognormal(20, 3),
        "crookedness": Lognormal(5, 1),
        **{f"floor{k}": Lognormal(1.0, 0.3) for k in range(8)},
    }
    above = 60.0

    def simulate(self, x, generator):
        load = x[:, 2:].sum(1) + generator.gumbel(2.0, 0.8, len(x))
        reserve = 1 - load / x[:, 0]
        diverged = 10 ** generator.uniform(3, 12, len(x))
        return np.where(reserve > 0.01, x[:, 1] / np.maximum(reserve, 0.01), diverged)

    def conditional_pf(self, x):
        least_load = x[:, 0] * (1 - np.maximum(x[:, 1] / self.above, 0.01))
        return stats.gumbel_r.sf(least_load - x[:, 2:].sum(1), 2.0, 0.8)
