"""Local terms, for a response with features that no low polynomial follows, such as a resonance.

They are a Gaussian process in finitely many terms (Nyström's), and are added only if neighbouring runs err alike.
"""

from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel import streams
from torchrel.chaos.terms import Terms
from torchrel.emulators.kernel_option import new_process
from torchrel.processes.rows import Rows
from torchrel.transfers import constant

_TESTED_ROWS, _SEARCHED_ROWS, _NEIGHBOURS = 1500, 200, 4
_ALIKE = 3.5  # standard errors: the largest of a dozen statistics passes it by chance once in 300 fits
_MOST_CENTRES, _RUNS_A_CENTRE = 48, 3
_LEAST_EIGENVALUE = 1e-8  # of the kernel matrix, which rounding can make negative


def _matern(a: Tensor, b: Tensor) -> Tensor:
    """Of smoothness 5/2. The floor under the root keeps its gradient finite at a centre."""
    squares = a.square().sum(-1, keepdim=True) + b.square().sum(-1)[..., None, :] - 2 * a @ b.mT
    r = (5 * squares).clamp(min=1e-20).sqrt()
    return (1 + r + r * r / 3) * (-r).exp()


class Local(NamedTuple):
    """The terms under one scaling of the inputs, or under a batch of them. Without centres there are none.

    Attributes:
        lengths: Of the kernel, in standardised inputs (..., 1, d).
        centres: In units of those lengths (..., m, d).
        projection: From kernel values to terms with independent coefficients (..., m, m).
    """

    lengths: Tensor
    centres: Tensor
    projection: Tensor

    @classmethod
    def of(cls, centres: Tensor, lengths: Tensor) -> "Local":
        """From standardised centres (..., m, d)."""
        lengths = lengths.expand(*centres.shape[:-2], 1, -1)
        if not centres.shape[-2]:
            return cls(lengths, centres, centres[..., :0])
        values, vectors = torch.linalg.eigh(_matern(centres / lengths, centres / lengths))
        return cls(lengths, centres / lengths, vectors / values.clamp(min=_LEAST_EIGENVALUE).sqrt()[..., None, :])

    def columns(self, z: Tensor) -> Tensor:
        return _matern(z / self.lengths, self.centres) @ self.projection


class Layout(NamedTuple):
    """The inputs of the runs that serve as centres (m, d), and the kernel's lengths (d,)."""

    centres: Tensor
    lengths: Tensor

    @classmethod
    def none(cls, x: Tensor) -> "Layout":
        return cls(x[:0], x.new_ones(1))


def err_alike(z: Tensor, scores: Tensor, leading: list[int], generator: torch.Generator) -> bool:
    """Moran's test of the held-out scores: among neighbours along each leading input, each pair of them, and all."""
    rows = streams.permutation(len(z), generator)[:_TESTED_ROWS]
    z, scores = z[rows], scores[rows].clamp(-3, 3)
    scores = (scores - scores.mean()) / scores.std()
    spaces = {tuple(leading), *((j,) for j in leading), *combinations(leading[:4], 2)}
    statistics = []
    for space in spaces:
        own = z[:, constant(space, z.device, torch.long)]
        near = torch.cdist(own, own).fill_diagonal_(torch.inf).topk(_NEIGHBOURS, largest=False).indices
        is_mutual = (near[near] == torch.arange(len(z), device=z.device)[:, None, None]).any(-1)
        statistics.append((scores[:, None] * scores[near]).sum() / (near.numel() + is_mutual.sum()).sqrt())
    return bool(torch.stack(statistics).max() > _ALIKE)


def layout_for(x: Tensor, z: Tensor, response: Tensor, generator: torch.Generator) -> Layout:
    """With the length scales of a Gaussian process that is fitted to the response at standardised inputs ``z``."""
    from torchrel.processes.process import farthest_first  # GPyTorch is slow to load

    rows, (process, _) = streams.permutation(len(z), generator)[:_SEARCHED_ROWS], new_process("matern52", z.shape[1])
    standardised = (response[rows] - response.mean()) / response.std()
    process.to(z.device).set_trend(Terms.complete(z[rows], 1))
    process.search(Rows(z[rows], standardised, torch.ones_like(standardised)), True, 1, None, generator)
    lengths = process.lengths
    assert lengths is not None
    step = len(z) // _TESTED_ROWS + 1
    centres = farthest_first(z[::step] / lengths, min(_MOST_CENTRES, len(z) // _RUNS_A_CENTRE))
    return Layout(x[::step][centres], lengths.clone())
