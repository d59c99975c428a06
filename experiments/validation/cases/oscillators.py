"""Peaks of nonlinear oscillators under random loads, stepped in time by the semi-implicit Euler method."""

from typing import ClassVar

import numpy as np

from ..case import Case
from ..marginals import Lognormal, Uniform


class Duffing(Case):
    """The peak displacement of a hardening spring under white noise, over five linear periods."""

    inputs: ClassVar = {
        "intensity": Lognormal(0.3, 0.12),
        "damping": Lognormal(0.05, 0.015),
        "hardening": Uniform(0.1, 0.5),
    }
    above = 3.0

    def simulate(self, x, generator):
        intensity, damping, hardening = x.T
        step = 0.2
        position, velocity, peak = np.zeros((3, len(x)))
        for _ in range(160):
            # The stiffness levels off far beyond the threshold, which keeps the steps stable at any input.
            stiffness = np.minimum(1 + hardening * position**2, 50)
            velocity -= step * (2 * damping * velocity + stiffness * position)
            velocity += np.sqrt(step) * intensity * generator.standard_normal(len(x))
            position += step * velocity
            peak = np.maximum(peak, np.abs(position))
        return peak


class YieldingPier(Case):
    """The ductility demand on an elastic, perfectly plastic pier in an earthquake that builds up and dies away."""

    inputs: ClassVar = {
        "shaking": Lognormal(1.0, 0.5),
        "period": Uniform(0.5, 1.0),
        "strength": Lognormal(2.0, 0.3),
        "damping": Uniform(0.02, 0.07),
    }
    above = 10.0

    def simulate(self, x, generator):
        shaking, period, strength, damping = x.T
        step, frequency = 0.04, 2 * np.pi / period
        stiffness, viscosity = frequency**2, 2 * damping * frequency
        position, velocity, force, peak = np.zeros((4, len(x)))
        for time in step * np.arange(1, 151):
            ground = time / 2 * np.exp(1 - time / 2) * shaking * generator.standard_normal(len(x))
            velocity -= step * (viscosity * velocity + force + ground)
            position += step * velocity
            force = np.clip(force + step * stiffness * velocity, -strength, strength)
            peak = np.maximum(peak, np.abs(position))
        return peak * stiffness / strength


class ShearBuilding(Case):
    """The largest drift in four yielding storeys, any of which may be the weak one. Ten inputs."""

    inputs: ClassVar = {
        "shaking": Lognormal(0.5, 0.2),
        "damping": Uniform(0.3, 0.8),
        **{f"stiffness{k}": Lognormal(150, 15) for k in range(4)},
        **{f"strength{k}": Lognormal(mean, 0.15 * mean) for k, mean in enumerate((4.0, 3.6, 2.8, 1.6))},
    }
    above = 0.1

    def simulate(self, x, generator):
        shaking, damping, stiffness, strength = x.T[0], x.T[1], x.T[2:6], x.T[6:]
        step = 0.04
        drift, velocity, shear, peak = np.zeros((4, 4, len(x)))
        for _ in range(80):
            ground = shaking * generator.standard_normal(len(x))
            velocity += step * (np.diff(shear, axis=0, append=0) - damping * velocity - ground)
            change = step * np.diff(velocity, axis=0, prepend=0)
            drift += change
            shear = np.clip(shear + stiffness * change, -strength, strength)
            peak = np.maximum(peak, np.abs(drift))
        return peak.max(0)
