"""Continuous responses with a heap of runs at zero or at a cap."""

from typing import ClassVar

import numpy as np
from scipy import stats

from ..case import Case
from ..marginals import Lognormal, Normal, Uniform, Weibull


class Overtopping(Case):
    """The water that a Poisson number of waves throw over a sea wall, each an exponential volume. Mostly zero."""

    inputs: ClassVar = {"wave_height": Weibull(2.0, 1.5), "freeboard": Normal(4.5, 0.4)}
    above = 100.0

    def waves(self, x):
        """The mean number that overtop, and the mean volume of one."""
        height, freeboard = x.T
        return 200 * np.exp(-2 * (freeboard / (height + 0.1)) ** 2), 0.2 + 0.3 * height**2

    def simulate(self, x, generator):
        number, volume = self.waves(x)
        return generator.gamma(generator.poisson(number), volume)

    def conditional_pf(self, x):
        """A sum of n unit exponentials exceeds t if a Poisson count of mean t is below n."""
        number, volume = self.waves(x)
        return stats.ncx2.cdf(2 * number, 2, 2 * self.above / volume)


class QueueWait(Case):
    """The wait of the 60th customer at one server, by Lindley's recursion. About half do not wait at all."""

    inputs: ClassVar = {
        "arrival_rate": Lognormal(0.5, 0.15),
        "service_time": Lognormal(1.0, 0.2),
        "variability": Uniform(0.3, 0.8),
    }
    above = 20.0

    def simulate(self, x, generator):
        arrival, service, variability = x.T
        wait = np.zeros(len(x))
        for _ in range(59):
            work = service * np.exp(variability * generator.standard_normal(len(x)) - variability**2 / 2)
            wait = np.maximum(wait + work - generator.exponential(size=len(x)) / arrival, 0)
        return wait


class SolarSupply(Case):
    """The share of a day's demand that panels and a battery meet. Most days it is at its cap of 1."""

    inputs: ClassVar = {"demand": Lognormal(10, 2.5), "battery": Lognormal(6, 1.5), "clearness": Uniform(0.35, 0.8)}
    below = 0.5

    def simulate(self, x, generator):
        demand, battery, clearness = x.T
        sun = generator.beta(10 * clearness, 10 * (1 - clearness))
        return np.minimum((battery + 14 * sun) / demand, 1)

    def conditional_pf(self, x):
        demand, battery, clearness = x.T
        return stats.beta.cdf((self.below * demand - battery) / 14, 10 * clearness, 10 * (1 - clearness))
