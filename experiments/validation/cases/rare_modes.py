"""A few runs in a hundred follow a second mode, and these cause most of the failures."""

from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from ..case import Case
from ..marginals import Lognormal, Normal, Uniform, Weibull


class StuckValve(Case):
    """The peak pressure in a pipe. In one run of a hundred, whatever the inputs, the relief valve sticks."""

    inputs: ClassVar = {"pressure": Normal(10, 1), "flow": Lognormal(2.0, 0.6)}
    above = 18.0

    def simulate(self, x, generator):
        pressure, flow = x.T
        surge = np.where(generator.random(len(x)) < 0.01, 3.5 * flow, np.sqrt(flow))
        return pressure + surge * generator.lognormal(0, 0.2, len(x))

    def conditional_pf(self, x):
        pressure, flow = x.T
        room = np.maximum(self.above - pressure, 1e-9)
        return 0.01 * ndtr(np.log(3.5 * flow / room) / 0.2) + 0.99 * ndtr(np.log(np.sqrt(flow) / room) / 0.2)


class VortexLockIn(Case):
    """The sway of a chimney. Near one wind speed, far below the highest, vortex shedding may lock on to it."""

    inputs: ClassVar = {"wind": Weibull(2.0, 8), "frequency": Lognormal(1.0, 0.06), "damping": Lognormal(0.01, 0.003)}
    above = 1.25

    def modes(self, x):
        """The probability of lock-in, and the median sway with it and without."""
        wind, frequency, damping = x.T
        buffeting = 0.02 + 1e-4 * wind**2 / np.sqrt(damping)
        return 0.3 * np.exp(-(((wind / frequency - 12) / 1.0) ** 2)), buffeting + 0.007 / damping, buffeting

    def simulate(self, x, generator):
        chance, locked, buffeting = self.modes(x)
        return np.where(generator.random(len(x)) < chance, locked, buffeting) * generator.lognormal(0, 0.15, len(x))

    def conditional_pf(self, x):
        chance, locked, buffeting = self.modes(x)
        with_lock_in, without = ndtr(np.log(np.array([locked, buffeting]) / self.above) / 0.15)
        return chance * with_lock_in + (1 - chance) * without


class FlawedWeld(Case):
    """The fatigue life of a weld. Fast welding leaves an inclusion now and then, which cuts the life to a tenth."""

    inputs: ClassVar = {"stress": Lognormal(80, 16), "welding_speed": Uniform(0, 1), "thickness": Uniform(10, 30)}
    below = 0.2

    def modes(self, x):
        """The probability of an inclusion, and the characteristic life without one, in millions of cycles."""
        stress, speed, thickness = x.T
        return 0.005 + 0.045 * speed**2, 2 * (100 / stress) ** 3 * (20 / thickness) ** 0.5

    def simulate(self, x, generator):
        chance, life = self.modes(x)
        is_flawed = generator.random(len(x)) < chance
        return life * np.where(is_flawed, 0.1 * generator.weibull(2.5, len(x)), generator.weibull(5, len(x)))

    def conditional_pf(self, x):
        chance, life = self.modes(x)
        share = self.below / life
        return -chance * np.expm1(-((10 * share) ** 2.5)) - (1 - chance) * np.expm1(-(share**5))
