"""SSER's acquisition: split the domain that is most in need, and run points in both halves."""

import statistics

import torch

from torchrel.goals.bootstrap_goal import BootstrapEstimate
from torchrel.learning.design import Batch
from torchrel.learning.domains import Domain
from torchrel.learning.partition import Partition
from torchrel.learning.parts import Acquisition, Step

_STEADY = 1e-3  # the squared CoV of three estimates in a row, below which the largest domain is refined instead


def _most_in_need(partition: Partition) -> Domain:
    """The domain that adds most variance to Pf; or every other time, while Pf is steady, the largest."""
    last = [pf for pf, _, _ in partition.trace[-3:]]
    is_steady = len(last) == 3 and statistics.variance(last) <= _STEADY * last[-1] ** 2
    variances = {domain: float(domain.shares[1:].var()) for domain in partition.domains}
    if (is_steady and len(partition.trace) % 2) or not any(variances.values()):
        return max(partition.domains, key=lambda domain: domain.piece.mass)
    return max(variances, key=variances.__getitem__)


class Refinement(Acquisition[BootstrapEstimate]):
    def select(self, step: Step[BootstrapEstimate], n: int) -> Batch:
        partition = step.estimate.partition
        domain = partition.suspects.pop() if partition.suspects else _most_in_need(partition)
        u = [
            domain.enrichment(half.piece, n // 2, int(half.piece.holds(step.runs.u).sum()), step.generator)
            for half in partition.split(domain)
        ]
        return Batch.of(step.runs.inputs.from_normal(torch.cat(u)))
