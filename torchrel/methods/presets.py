"""The parts of active learning with an emulator: the default ones, and those of published methods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from torchrel.acquisition.safeguards import Exploring, Ordinary, Restrained
from torchrel.emulators.base import Emulator
from torchrel.emulators.polynomial.spce import SPCE
from torchrel.emulators.runs import fewest
from torchrel.goals.emulator_goal import EmulatorPf, MovingAveragePf
from torchrel.inputs.joint import Inputs
from torchrel.learning.exploration import WIDTH_FOR_NOISE, size_for_noise
from torchrel.learning.fitting import DampedFits, DefaultFits, EmulatorFits
from torchrel.learning.parts import Acquisition

Preset = Literal["al_spce"]


@dataclass(frozen=True)
class Parts:
    """What ``active`` uses where its arguments do not say otherwise."""

    emulator: Callable[[Inputs], Emulator] = SPCE
    first_size: Callable[[Inputs], int] = size_for_noise
    first_width: float = WIDTH_FOR_NOISE
    fitter: type[EmulatorFits] = EmulatorFits
    default_fitter: type[EmulatorFits] = DefaultFits  # where no emulator is named
    goal: type[EmulatorPf] = EmulatorPf
    score: str = "doubt"
    safeguards: Callable[[Acquisition[Any]], Acquisition[Any]] = lambda inner: Ordinary(Exploring(Restrained(inner)))
    batch_size: int | None = None


PRESETS: dict[Preset | None, Parts] = {
    None: Parts(),
    # Pires, Moustapha, Marelli and Sudret, arXiv 2507.04553
    "al_spce": Parts(
        emulator=partial(SPCE, latent="normal", max_degree=4, q_norms=(1.0,), procedure="published"),
        first_size=lambda inputs: max(fewest(inputs), 10 * inputs.dim),
        first_width=1.0,
        fitter=DampedFits,
        default_fitter=DampedFits,
        goal=MovingAveragePf,
        score="variance",
        safeguards=partial(Exploring, share=None),
        batch_size=5,
    ),
}
