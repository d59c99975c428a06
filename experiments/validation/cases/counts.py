"""Small counts, from an epidemic, a queue and a power line."""

from typing import ClassVar

import numpy as np
from scipy import stats

from ..case import Case
from ..marginals import Lognormal, Uniform, Weibull


class WardOutbreak(Case):
    """New infections among 40 patients in a Reed-Frost epidemic from one case. Most outbreaks die out at once."""

    inputs: ClassVar = {"contacts": Lognormal(0.8, 0.4), "immune_share": Uniform(0.1, 0.5)}
    above = 28

    def simulate(self, x, generator):
        contacts, immune_share = x.T
        susceptible = generator.binomial(40, 1 - immune_share)
        infectious, total = np.ones(len(x), int), np.zeros(len(x), int)
        while infectious.any():
            infectious = generator.binomial(susceptible - total, -np.expm1(-contacts * infectious / 40))
            total += infectious
        return total.astype(float)


class LostCalls(Case):
    """Calls turned away by two servers with six places in all, over 150 arrivals and chances of service."""

    inputs: ClassVar = {"arrival_rate": Lognormal(1.0, 0.25), "service_rate": Lognormal(1.0, 0.15)}
    above = 15

    def simulate(self, x, generator):
        arrival, service = x.T
        present, lost = np.zeros((2, len(x)))
        for _ in range(150):
            event = (arrival + 2 * service) * generator.random(len(x))
            arrives, is_full = event < arrival, present == 6
            lost += arrives & is_full
            present += arrives & ~is_full
            present -= ~arrives & (event < arrival + np.minimum(present, 2) * service)
        return lost


class LineFaults(Case):
    """The Poisson number of faults in a storm, on a power line with 14 spans of unequal exposure. Fifteen inputs."""

    inputs: ClassVar = {
        "wind": Weibull(2.5, 18),
        **{f"exposure{k}": Lognormal(1 / (k + 2), 0.5 / (k + 2)) for k in range(14)},
    }
    above = 12

    def mean(self, x):
        return 0.2 + 0.3 * (x[:, 0] / 20) ** 4 * x[:, 1:].sum(1)

    def simulate(self, x, generator):
        return generator.poisson(self.mean(x)).astype(float)

    def conditional_pf(self, x):
        return stats.poisson.sf(self.above - 1, self.mean(x))
