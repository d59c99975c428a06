"""Two modes, with a chance of the worse one that depends strongly on the inputs."""

from typing import ClassVar

import numpy as np
from scipy.special import expit, ndtr

from ..case import Case
from ..marginals import Lognormal, Normal, Uniform, Weibull


class ArchSnap(Case):
    """The deflection of a shallow arch, which snaps through more often as the load grows."""

    inputs: ClassVar = {"load": Lognormal(1, 0.25), "rise": Normal(1, 0.06), "stiffness": Lognormal(1, 0.1)}
    above = 2.2

    def modes(self, x):
        """The probability of a snap, and the median deflection with it and without."""
        load, rise, stiffness = x.T
        return expit(7 * (load / rise - 1.9)), 1.5 * rise + 0.4 * load / stiffness, 0.4 * load / stiffness

    def simulate(self, x, generator):
        chance, snapped, elastic = self.modes(x)
        return np.where(generator.random(len(x)) < chance, snapped, elastic) * generator.lognormal(0, 0.1, len(x))

    def conditional_pf(self, x):
        chance, snapped, elastic = self.modes(x)
        with_snap, without = ndtr(np.log(np.array([snapped, elastic]) / self.above) / 0.1)
        return chance * with_snap + (1 - chance) * without


class ToolChatter(Case):
    """The roughness of a milled face. In a band of spindle speeds, the tool may chatter."""

    inputs: ClassVar = {"spindle": Uniform(4, 12), "depth": Lognormal(2, 0.5), "feed": Normal(1, 0.15)}
    above = 4.0

    def modes(self, x):
        """The probability of chatter, and the mean roughness with it and without."""
        spindle, depth, feed = x.T
        smooth = 0.6 + 0.5 * feed**2 + 0.1 * depth
        return 0.4 / (1 + ((spindle - 9.5) / 0.4) ** 4), smooth + 0.9 * depth, smooth

    def simulate(self, x, generator):
        chance, rough, smooth = self.modes(x)
        return np.where(generator.random(len(x)) < chance, rough, smooth) * generator.normal(1, 0.12, len(x))

    def conditional_pf(self, x):
        chance, rough, smooth = self.modes(x)
        return chance * ndtr((1 - self.above / rough) / 0.12) + (1 - chance) * ndtr((1 - self.above / smooth) / 0.12)


class WheelLock(Case):
    """A train's braking distance. On wet rails, the wheels may lock and slide."""

    inputs: ClassVar = {"speed": Normal(30, 3), "wetness": Weibull(1.2, 1), "slope": Uniform(-0.1, 0.1)}
    above = 950.0

    def modes(self, x):
        """The probability of a slide, and the median distance with it and without."""
        speed, wetness, slope = x.T
        return 0.5 * expit(1.5 * wetness - 5), speed**2 / (1.2 + 2 * slope), speed**2 / (2.2 + 2 * slope)

    def simulate(self, x, generator):
        chance, sliding, rolling = self.modes(x)
        return np.where(generator.random(len(x)) < chance, sliding, rolling) * generator.lognormal(0, 0.06, len(x))

    def conditional_pf(self, x):
        chance, sliding, rolling = self.modes(x)
        with_slide, without = ndtr(np.log(np.array([sliding, rolling]) / self.above) / 0.06)
        return chance * with_slide + (1 - chance) * without
