"""Responses with a resonance, a kink or two regions of failure, which low polynomials do not follow."""

from typing import ClassVar

import numpy as np
from scipy import stats

from ..case import KnownDistribution
from ..marginals import Lognormal, Normal, Uniform, Weibull


class FootbridgeSway(KnownDistribution):
    """The peak acceleration of a deck, which is greatest when people walk at its own frequency."""

    inputs: ClassVar = {"pace": Normal(1.8, 0.15), "frequency": Lognormal(2.15, 0.08), "crowd": Weibull(2, 30)}
    above = 1.6

    def distribution(self, x):
        pace, frequency, crowd = x.T
        ratio = pace / frequency
        typical = 0.02 * np.sqrt(1 + crowd) / np.hypot(1 - ratio**2, 0.1 * ratio)
        return stats.gumbel_r(typical, 0.08 * typical)


class BumpStop(KnownDistribution):
    """The force in a suspension, which stiffens sixfold at its stop. Eight inputs, of which five hardly matter."""

    inputs: ClassVar = {
        "bump": Weibull(2, 1),
        "speed": Uniform(0.6, 1.4),
        "clearance": Normal(2.4, 0.2),
        **{f"bushing{k}": Normal(1, 0.1) for k in range(5)},
    }
    above = 7.9

    def distribution(self, x):
        travel, clearance = x[:, 0] * x[:, 1], x[:, 2]
        force = 1 + travel * x[:, 3:].mean(1) + 5 * np.maximum(travel - clearance, 0)
        return stats.lognorm(0.08, scale=force)


class ValveTiming(KnownDistribution):
    """The leak past a valve that closes too early or too late, with faint noise."""

    inputs: ClassVar = {"delay": Normal(0, 1), "wear": Lognormal(1, 0.25), "pressure": Normal(10, 1)}
    above = 4.0

    def distribution(self, x):
        delay, wear, pressure = x.T
        leak = np.sqrt(pressure / 10) * (wear + np.maximum(0.9 * delay, 0.3 * delay**2 * (delay < 0)))
        return stats.norm(leak, 0.02 * leak)
