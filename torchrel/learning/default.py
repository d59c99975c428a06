"""The emulator for those who name none: SPCE, unless the runs speak against it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchrel.distributions.latent_chaos import roughly
from torchrel.emulators.base import Emulator
from torchrel.emulators.calibration import bounded
from torchrel.emulators.regression.emulator import LocationScale
from torchrel.emulators.regression.member import Family
from torchrel.emulators.responses import censoring
from torchrel.emulators.runs import UNCHECKED_SHARE
from torchrel.learning.integrals import importance_points
from torchrel.problem import Failure

Fit = Callable[[Emulator], Emulator]
DECISIVE = 3.0  # a lead in held-out log-likelihood: odds of 20 to 1
# The runs that it takes to show a rare mode. A draft looks for one only with several runs for each of its terms, since
# until then its scale is too small.
_FEWEST_FOR_RARE_MODE, _DRAFT_RUNS_AN_INPUT = 40, 12
_FAINT = 0.05  # a scale of the noise, as a share of the response's deviation, that a smooth trend seldom fits to
_UNFORESEEN = 4.5  # a held-out normal score that one run in 300,000 reaches by chance
_MANY_RUNS = 20_000  # beyond these a second fit is dear, and the runs can check the first
_MANY_INPUTS = 30  # the regression has three terms for each, while SPCE keeps only those that matter


class _Lead(NamedTuple):
    """By how much one fit's held-out log-likelihood exceeds another's, and twice the standard error of that."""

    total: float
    margin: float

    @classmethod
    def of(cls, challenger: Emulator, holder: Emulator) -> "_Lead":
        gains = bounded(challenger._held_out[1]) - bounded(holder._held_out[1])
        return cls(*torch.stack([gains.sum(), 2 * gains.std() * len(gains) ** 0.5]).tolist())

    @property
    def is_clear(self) -> bool:
        return abs(self.total) > max(self.margin, DECISIVE)


@torch.no_grad()
@roughly()
def _leans_on_tail(spce: Emulator, failure: Failure, generator: torch.Generator) -> bool:
    """Whether Pf comes from a tail that the runs cannot check, or mostly from noise that is not normal."""
    found = importance_points(spce, spce._continuous(failure), 1024, generator)
    if not found.value or found.share_beyond_tails(len(spce.y)) >= UNCHECKED_SHARE:
        return True
    return bool(spce.choices["latent_degree"] > 1 and (found.noise_share or 0) > 0.5)


@dataclass(frozen=True)
class DefaultEmulator:
    """Fits a location-scale regression and ``spce``, and chooses between them. A draft is the regression alone.

    Attributes:
        prefers_regression: Whether SPCE is tried only if the regression misfits. A level is as a rule that of
            extremes and far out, where the regression's families have the better tails.
        logged: An input that the regression takes by its logarithm.
    """

    spce: Emulator
    prefers_regression: bool = False
    logged: int | None = None

    def fit(self, y: Tensor, failure: Failure, fitted: Fit, is_final: bool, generator: torch.Generator) -> Emulator:
        """``fitted`` fits an emulator to the runs, whose responses are ``y``."""
        extremes: Family = "troughs" if failure.side == "below" else "peaks"
        rare: Family = "rare_low" if failure.side == "below" else "rare_high"
        usual: tuple[Family, ...] = ("normal", "logistic" if self.prefers_regression else "flexible", extremes)

        def regression(*families: Family, lower: float | None = None, upper: float | None = None) -> LocationScale:
            emulator = LocationScale(self.spce.inputs, families=families, lower=lower, upper=upper)._blank_on(y.device)
            emulator._logged = self.logged
            return cast(LocationScale, fitted(emulator if is_final else emulator._draft()))

        if limits := censoring(y, failure):
            return regression(*usual, lower=limits[0], upper=limits[1])
        if (len(y) > _MANY_RUNS or self.spce.inputs.dim > _MANY_INPUTS) and not self.prefers_regression:
            return fitted(self.spce._twin() if is_final else self.spce._draft())
        best = regression(*usual)
        if self.prefers_regression and not is_final:
            return best
        if not self.prefers_regression and best._typical_scale() < _FAINT:
            # The residuals are then more likely misfit than noise, and a long tail or a rare mode would pass them off
            # as chance. Normal errors leave them for local terms or for SPCE to follow.
            plain = regression("normal")
            if plain.choices["local_terms"] or (failure.sign * plain.held_out_scores).min() > -_UNFORESEEN:
                spce = fitted(self.spce._twin() if is_final else self.spce._draft())
                return plain if _Lead.of(plain, spce).total > DECISIVE else spce
        fewest = max(_FEWEST_FOR_RARE_MODE, 0 if is_final else _DRAFT_RUNS_AN_INPUT * self.spce.inputs.dim)
        if len(y) >= fewest and best._has_outliers(-failure.sign):
            mixed = regression(*usual, rare)
            lead = _Lead.of(mixed, best)
            # Far out, a second mode that is not there would decide the answer. Nearer, to overlook one is worse.
            needed = DECISIVE if self.prefers_regression else -lead.margin if is_final else 0.0
            if lead.total > needed and mixed.runs_in_rare_mode() >= 1:
                best = mixed
        return self._or_spce(best, failure, fitted, generator) if is_final else best

    def _or_spce(self, other: LocationScale, failure: Failure, fitted: Fit, generator: torch.Generator) -> Emulator:
        is_settled = self.prefers_regression or other.runs_in_rare_mode() >= 1
        if len(other.y) > _MANY_RUNS or (is_settled and not other.calibration().faults):
            return other
        spce = fitted(self.spce._twin())
        lead = _Lead.of(spce, other)
        if self.prefers_regression:
            return spce if lead.total > DECISIVE else other
        if lead.is_clear:
            return spce if lead.total > 0 else other
        return other if is_settled or _leans_on_tail(spce, failure, generator) else spce
