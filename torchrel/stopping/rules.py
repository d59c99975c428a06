"""Rules on the uncertainty that the model itself reports."""

import math
from dataclasses import dataclass
from typing import Any

from torchrel.goals.surrogate_goal import SurrogateEstimate
from torchrel.goals.surrogate_result import beta_gap
from torchrel.learning.design import ExperimentalDesign
from torchrel.learning.parts import Estimate, StoppingRule

EXPLORED = 3  # first designs' worth of runs, by which a study has explored for other failure regions


@dataclass
class TargetCov(StoppingRule[Any]):
    """The model's uncertainty about Pf, relative to Pf, is at most ``target``."""

    target: float
    fewest_runs: int = 0

    def obstacle(self, estimate: Estimate, runs: ExperimentalDesign) -> str | None:
        if not estimate.cov <= self.target:
            return f"the coefficient of variation is {estimate.cov:.3g}, so {self.target:g} is not reached"
        if not estimate.reservation and len(runs) < self.fewest_runs:
            return "too few runs have looked for other failure regions"
        return estimate.reservation

    def runs_needed(self, estimate: Estimate, runs: ExperimentalDesign) -> int | None:
        """As if the variance fell with 1 / n; but at least a tenth more, since each step costs a fit."""
        missing = len(runs) * (min(estimate.cov / self.target, 10) ** 2 - 1)
        return max(math.ceil(missing), len(runs) // 10, 4) if missing > 0 else None


@dataclass
class PfBounds(StoppingRule[SurrogateEstimate]):
    """UQLab's: the bounds on Pf lie within ``tolerance`` of it."""

    tolerance: float = 0.1

    def obstacle(self, estimate: SurrogateEstimate, runs: ExperimentalDesign) -> str | None:
        is_met = estimate.upper - estimate.lower <= self.tolerance * min(estimate.pf, 1 - estimate.pf)
        return None if is_met else f"the bounds on Pf are not within {self.tolerance:g} of it"


@dataclass
class BetaBounds(StoppingRule[SurrogateEstimate]):
    """UQLab's: the bounds on the reliability index lie within ``tolerance`` of it."""

    tolerance: float = 0.05

    def obstacle(self, estimate: SurrogateEstimate, runs: ExperimentalDesign) -> str | None:
        is_met = beta_gap(estimate.pf, estimate.lower, estimate.upper) <= self.tolerance
        return None if is_met else f"the bounds on the reliability index are not within {self.tolerance:g} of it"


@dataclass
class LeastU(StoppingRule[SurrogateEstimate]):
    """Echard's: every candidate's sign is sure by ``tolerance`` standard deviations.

    Among fresh candidates some always lie nearer to the limit state, so a final estimate is held to its bounds on Pf.
    """

    tolerance: float = 2.0

    def obstacle(self, estimate: SurrogateEstimate, runs: ExperimentalDesign) -> str | None:
        if estimate.is_final:
            return PfBounds().obstacle(estimate, runs)
        return None if estimate.survey.least_u >= self.tolerance else f"the least U is below {self.tolerance:g}"
