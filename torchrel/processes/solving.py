"""A process with given hyperparameters, conditioned on runs: exactly, or by Titsias's variational bound.

The trend has a flat prior and the amplitude is profiled out, so the likelihood is the restricted one. All solves are
by Cholesky, since iterative ones spoil the small variances on which active learning relies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel import chunks
from torchrel.processes.kernels import Kernel, correlation

NUGGET, _BLOCK = 1e-11, 8192


@dataclass(frozen=True)
class Rows:
    """Distinct points with their mean responses.

    Attributes:
        scales: The noise variance of each mean, up to one factor.
        scatter, repeats: The replications' sum of squares about those means, in the same unit, and its freedom.
    """

    z: Tensor
    y: Tensor
    scales: Tensor
    scatter: float = 0.0
    repeats: float = 0.0

    def part(self, rows: Tensor) -> "Rows":
        share = len(rows) / len(self.y)
        kept = {name: getattr(self, name)[rows] for name in ("z", "y", "scales")}
        return replace(self, **kept, scatter=self.scatter * share, repeats=self.repeats * share)


def grouped(z: Tensor, y: Tensor) -> tuple[Rows, Tensor]:
    """The runs with their replications merged, and the row that each went to."""
    places, which, counts = z.unique(dim=0, return_inverse=True, return_counts=True)
    means = y.new_zeros(len(places)).index_add(0, which, y) / counts
    return Rows(
        places, means, 1 / counts.double(), float((y - means[which]).square().sum()), len(y) - len(means)
    ), which


class Solution(NamedTuple):
    """With f = [k(z, centres), trend(z)], the mean is f·weights, and the covariance is ``amplitude`` times

    k(z, z') - (explained k)·(explained k') + (doubt f)·(doubt f').
    """

    loss: Tensor
    amplitude: Tensor
    weights: Tensor
    explained: Tensor
    doubt: Tensor


def _eye(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device)


def _factor(matrix: Tensor, nugget: float = NUGGET) -> Tensor:
    """The Cholesky factor, with the least nugget that allows one."""
    while True:
        lower, failed = torch.linalg.cholesky_ex(matrix + (nugget * matrix.diagonal().detach() + 1e-200).diag())
        if not failed or nugget > 1:
            return lower
        nugget *= 30


def _solved(lower: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, right, upper=False)


def _profiled(rows: Rows, terms: int, ratio: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """The amplitude of highest likelihood, and the part of the loss that depends on it."""
    freedom = max(len(rows.y) - terms, 1) + rows.repeats
    amplitude = (squares + rows.scatter / ratio) / freedom + 1e-24
    return amplitude, (freedom * amplitude.log() + rows.repeats * ratio.log()) / 2


def exact(kernel: Kernel, rows: Rows, trend: Tensor, lengths: Tensor, ratio: Tensor, whole: bool) -> Solution:
    """``ratio`` is the noise variance over the amplitude. Unless ``whole``, only the loss is worked out."""
    points = rows.z / lengths
    lower = _factor(correlation(kernel, points, points) + (ratio * rows.scales).diag())
    white = _solved(lower, torch.cat([trend, rows.y[:, None]], 1))
    basis, y = white[:, :-1], white[:, -1:]
    root = _factor(basis.T @ basis, 1e-13)
    coefficients = torch.cholesky_solve(basis.T @ y, root)
    residual = (y - basis @ coefficients)[:, 0]
    amplitude, loss = _profiled(rows, trend.shape[1], ratio, residual @ residual)
    loss = loss + lower.diagonal().log().sum() + root.diagonal().log().sum()
    if not whole:
        return Solution(*[loss] * 5)
    inverse = _solved(lower, _eye(lower))
    weights = torch.cat([residual @ inverse, coefficients[:, 0]])
    return Solution(loss, amplitude, weights, inverse, _solved(root, torch.cat([basis.T @ inverse, -_eye(root)], 1)))


def variational(
    kernel: Kernel, rows: Rows, trend: Tensor, lengths: Tensor, ratio: Tensor, inducing: Tensor
) -> Solution:
    """Time is linear in the rows, which go by in blocks."""
    centres, count = inducing / lengths, len(inducing)
    inverse = _solved(_factor(correlation(kernel, centres, centres), 1e-10), _eye(centres))

    def blocks() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for z, terms, y, scales in zip(
            *(chunks.split(a, _BLOCK) for a in (rows.z, trend, rows.y, rows.scales)), strict=True
        ):
            features, weight = correlation(kernel, z / lengths, centres) @ inverse.T, (ratio * scales).rsqrt()
            missed = (1 - features.square().sum(1)).clamp(min=0) @ weight.square()
            yield torch.cat([features, terms], 1) * weight[:, None], y * weight, missed

    kept = list(blocks()) if len(rows.y) <= _BLOCK * chunks.scale(rows.y.device) else None
    precision = torch.cat([trend.new_ones(count), trend.new_zeros(trend.shape[1])]).diag()
    pull, lost = 0 * precision[0], 0 * ratio
    for features, y, missed in kept or blocks():
        precision, pull, lost = precision + features.T @ features, pull + y @ features, lost + missed
    root = _factor(precision, 1e-15)
    mean = torch.cholesky_solve(pull[:, None], root)[:, 0]
    squares = sum((y - features @ mean).square().sum() for features, y, _ in kept or blocks())
    amplitude, loss = _profiled(rows, trend.shape[1], ratio, squares + mean[:count] @ mean[:count])
    loss = loss + root.diagonal().log().sum() + ((ratio * rows.scales).log().sum() + lost) / 2
    whiten = torch.block_diag(inverse, _eye(trend.T))
    return Solution(loss, amplitude, mean @ whiten, inverse, _solved(root, whiten))
