"""Nearly deterministic simulators: the noise is a few percent of the response, or less."""

from typing import ClassVar

import numpy as np
from scipy import stats

from ..case import Case
from ..marginals import Lognormal, Normal, Uniform


class CrackLife(Case):
    """Thousands of cycles until a crack is critical, by Paris' law. Random loads make that life inverse Gaussian."""

    inputs: ClassVar = {
        "flaw": Lognormal(0.5, 0.2),
        "stress": Lognormal(100, 12),
        "growth_rate": Lognormal(1.0, 0.3),
        "toughness": Lognormal(600, 60),
    }
    below = 150.0

    def mean(self, x):
        flaw, stress, rate, toughness = x.T
        critical = flaw + (toughness / stress) ** 2 / np.pi
        return 1000 * (flaw**-0.5 - critical**-0.5) / (rate * (stress / 100) ** 3)

    def simulate(self, x, generator):
        mean = self.mean(x)
        return generator.wald(mean, 10 * mean**2)

    def conditional_pf(self, x):
        mean = self.mean(x)
        return stats.invgauss.cdf(self.below, 1 / (10 * mean), scale=10 * mean**2)


class RadiationShield(Case):
    """The share of a million simulated particles that pass through ten layers. Twenty inputs."""

    inputs: ClassVar = {
        **{f"thickness{k}": Lognormal(1.0, 0.1) for k in range(10)},
        **{f"attenuation{k}": Lognormal(0.9 * 0.85**k, 0.135 * 0.85**k) for k in range(10)},
    }
    above = 0.02

    def transmission(self, x):
        return np.exp(-(x[:, :10] * x[:, 10:]).sum(1))

    def simulate(self, x, generator):
        return generator.binomial(10**6, self.transmission(x)) / 10**6

    def conditional_pf(self, x):
        return stats.binom.sf(round(self.above * 10**6) - 1, 10**6, self.transmission(x))


class RotorResonance(Case):
    """The vibration of a rotor that seldom runs near resonance. A faint random unbalance makes it Rice distributed."""

    inputs: ClassVar = {
        "speed": Normal(0.7, 0.06),
        "critical_speed": Lognormal(1.0, 0.06),
        "damping": Uniform(0.02, 0.06),
    }
    above = 6.0

    def amplitude(self, x):
        speed, critical, damping = x.T
        ratio = speed / critical
        return ratio**2 / np.hypot(1 - ratio**2, 2 * damping * ratio)

    def simulate(self, x, generator):
        along, across = 0.03 * generator.standard_normal((2, len(x)))
        return np.hypot(self.amplitude(x) + along, across)

    def conditional_pf(self, x):
        return 1 - stats.ncx2.cdf((self.above / 0.03) ** 2, 2, (self.amplitude(x) / 0.03) ** 2)
