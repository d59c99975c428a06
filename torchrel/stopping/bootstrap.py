"""SSER's stopping rule, with its validation runs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel import streams
from torchrel.goals.bootstrap_goal import BootstrapEstimate
from torchrel.goals.surrogate_result import beta_gap
from torchrel.learning.design import Batch, ExperimentalDesign
from torchrel.learning.partition import Partition
from torchrel.learning.parts import Step, StoppingRule
from torchrel.stopping.validation import is_validation, on_likely_side, on_rare_side, validation_runs_needed

_IN_A_ROW = 3  # as in the paper
_NEAR_THRESHOLD = 0.3  # far from its runs a polynomial errs harmlessly: a miss must leave less of the margin than this


@dataclass
class SteadyBootstrap(StoppingRule[BootstrapEstimate]):
    """The bootstrap's interval for β is narrow after three splits in a row, and one batch of validation runs passes.

    Attributes:
        size: The fewest validation runs.
    """

    tolerance: float
    size: int
    _counted_from: int = 0
    _validated_at: int = 0

    def _is_steady(self, partition: Partition) -> bool:
        last = partition.trace[self._counted_from :][-_IN_A_ROW:]
        is_narrow = (beta_gap(*step) < self.tolerance or min(step[2], 1 - step[1]) <= 0 for step in last)
        return len(last) == _IN_A_ROW and all(is_narrow) and not partition.suspects

    def _awaits_validation(self, partition: Partition) -> bool:
        return self._is_steady(partition) and self._validated_at < len(partition.trace)

    def obstacle(self, estimate: BootstrapEstimate, runs: ExperimentalDesign) -> str | None:
        if not self._is_steady(estimate.partition):
            return f"the bounds on the reliability index have not stayed within {self.tolerance:g} of it"
        if self._awaits_validation(estimate.partition):
            return "the validation runs are not made, so the interval may miss a failure region"
        return None

    def validation(self, step: Step[BootstrapEstimate], n: int) -> Batch | None:
        """They go into the failure region, to where it ends at the edge of a box, and to the widest gaps."""
        partition, pf, runs, generator = step.estimate.partition, step.estimate.pf, step.runs, step.generator
        if not self._awaits_validation(partition):
            return None
        count = max(validation_runs_needed(len(runs) // 4, runs.inputs.dim), self.size)
        u = on_likely_side(lambda u: partition.margins(u)[:, 0], pf, runs.u, count, generator)
        inside = on_rare_side(*partition.sample(), pf, self.size // 2, generator)
        counts = {domain: int(500 * domain.shares[0] / (pf or 1)) for domain in partition.domains}
        edges = torch.cat([u[:0], *(domain.beyond(k, generator) for domain, k in counts.items() if k)])
        edges = edges[partition.margins(edges).amin(1) > 0] if len(edges) else edges
        edges = edges[: len(edges) * (len(edges) >= 10)]  # of 500, so a share of Pf that could matter
        edges = edges[streams.permutation(len(edges), generator)[: self.size // 2]]
        return Batch.of(runs.inputs.from_normal(torch.cat([inside, edges, u])), "validation")

    def observe(self, step: Step[BootstrapEstimate], batch: Batch, margins: Tensor) -> None:
        partition = step.estimate.partition
        if not (self._awaits_validation(partition) and is_validation(batch).any()):
            return
        u = step.runs.inputs._places(batch.x)
        predicted, seen = partition.margins(u), margins[:, 0] / step.model._unit
        sure = (predicted * predicted[:, :1].sign()).amin(1)
        missed = u[(sure > 0) & (seen * predicted[:, 0].sign() < _NEAR_THRESHOLD * sure - 1e-9)]
        partition.suspects += [domain for domain in partition.domains if domain.piece.holds(missed).any()]
        if partition.suspects:
            self._counted_from = len(partition.trace) - 1
        else:
            self._validated_at = len(partition.trace)
