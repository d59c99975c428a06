"""Hybrid least-angle regression (Blatman and Sudret 2011).

LARS only orders the terms. Each leading set of them is then fitted by least squares and judged by its
leave-one-out error, which has a closed form.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.chaos.polynomials import products_of
from torchrel.chaos.truncation import Index, truncated
from torchrel.transfers import constant, read

_MAX_STEPS = 150
_MAX_CELLS = 3e7  # rows x candidates
# A gain counts if it lowers the squared error by this over n: about a χ² of 4, or two standard errors, for one term.
_SIGNIFICANT = 4
# When to give up, set by trial on the built-in cases: later finds more isolated terms, and takes longer.
_IDLE_STEPS = 10  # steps of LARS without such a gain
_IDLE_GROWTH, _MIN_CANDIDATES = 3, 10  # the factor by which the candidates may grow without one, and their least number


@dataclass(frozen=True)
class SparseFit:
    """A least-squares fit on chosen columns; ``error`` is its corrected leave-one-out mean square."""

    columns: list[int]
    coefficients: Tensor
    fitted: Tensor
    error: float


@dataclass(frozen=True)
class SparseExpansion:
    """The best :class:`SparseFit` over degrees and q-norms, with the multi-indices of its terms."""

    terms: list[Index]
    fit: SparseFit
    degree: int
    q_norm: float


def lars_order(gram: np.ndarray, correlation: np.ndarray, steps: int, least_gain: float = 0.0) -> list[int]:
    """The order in which LARS takes columns of unit norm. Columns that repeat others are passed over.

    The path is a short chain of small dependent steps, so it runs on the host whatever the device.

    Args:
        correlation: The columns' products with a response of unit norm.
        least_gain: Stop after ten steps that each lowered the least-squares residual by less than this share.
    """
    initial, correlation, residual, idle = correlation, correlation.copy(), 1.0, 0
    free = gram.diagonal() > 0.5
    factor = np.zeros((steps, len(gram)))  # rows of the Cholesky factor, against every column
    slope, solved, effects = np.zeros(len(gram)), np.zeros(steps), np.zeros(steps)
    order: list[int] = []
    j = int(np.argmax(np.abs(correlation) * free))
    level = start = abs(correlation[j])
    with np.errstate(divide="ignore", invalid="ignore"):
        while len(order) < steps and free[j] and level > 1e-13 * start and idle < _IDLE_STEPS:
            k, free[j] = len(order), False
            row = gram[j] - factor[:k, j] @ factor[:k]
            if row[j] > 1e-9:
                factor[k] = row / math.sqrt(row[j])
                solved[k] = (np.sign(correlation[j]) - factor[:k, j] @ solved[:k]) / factor[k, j]
                slope += solved[k] * factor[k]
                order.append(j)
                effects[k] = (initial[j] - factor[:k, j] @ effects[:k]) / factor[k, j]
                idle = idle + 1 if effects[k] ** 2 < least_gain * residual else 0
                residual -= effects[k] ** 2
            # Move until a free column is as correlated with the residual as the active ones.
            ahead, behind = (level - correlation) / (1 - slope), (level + correlation) / (1 + slope)
            ahead[ahead < -1e-12 * level] = behind[behind < -1e-12 * level] = np.inf
            ties = np.fmin(ahead, behind)
            ties[~free] = np.inf
            j = int(ties.argmin())
            if not ties[j] < level:
                break
            correlation -= ties[j] * slope
            level -= ties[j]
    return order


def hybrid_lars(matrix: Tensor, y: Tensor, weights: Tensor | None = None) -> SparseFit:
    """Sparse weighted least squares on a basis matrix (n, terms) whose first column is the constant."""
    n, root = len(y), torch.ones_like(y) if weights is None else (weights / weights.mean()).sqrt()
    weighted, target = (matrix.T * root).T, y * root
    centred = weighted.T.addr(root @ weighted, root, alpha=-1 / n).T
    lengths = centred.square().sum(0).sqrt()
    centred *= torch.where(lengths > 1e-9 * weighted.square().sum(0).sqrt(), 1 / lengths, 0)
    steps = max(0, min(matrix.shape[1] - 1, n // 2, _MAX_STEPS))
    correlation = (target @ centred / (target - root * (root @ target / n)).norm()).nan_to_num(0, 0, 0)
    moments = torch.cat([centred.T @ centred, correlation[None]]).cpu().numpy()
    order = [0, *lars_order(moments[:-1], moments[-1], steps, _SIGNIFICANT / n)]

    # One QR factorisation gives the residuals and leverages of every leading set.
    q, r = torch.linalg.qr((ordered := matrix[:, constant(tuple(order), y.device, torch.long)]) * root[:, None])
    projection = target @ q
    held_out = (target - (q.T * projection[:, None]).cumsum(0)) / (1 - q.T.square().cumsum(0))
    inverse = torch.linalg.solve_triangular(r, torch.eye(len(r), dtype=y.dtype, device=y.device), upper=True)
    sizes = torch.arange(1, len(r) + 1, dtype=y.dtype, device=y.device)
    correction = n / (n - sizes) * (1 + inverse.square().sum(0).cumsum(0))  # Chapelle et al. 2002
    errors = (held_out.square().mean(1) * correction).nan_to_num(math.inf)
    best = (errors + 1e-24 * target.square().mean() * sizes).argmin()  # exact fits tie: take the least
    place, error = read(best, errors.take(best))
    size = int(place) + 1
    coefficients = inverse[:size, :size] @ projection[:size]
    return SparseFit(order[:size], coefficients, ordered[:, :size] @ coefficients, error)


def adaptive_lars(
    table: Tensor,
    y: Tensor,
    caps: Index,
    degrees: Sequence[int],
    q_norms: Sequence[float],
    weights: Tensor | None = None,
    max_candidates: int = 2500,
) -> SparseExpansion:
    """Hybrid LARS with the degree and q-norm of least leave-one-out error.

    The degree rises until about three times as many candidates have brought no gain, or until they outgrow
    their limit or a memory budget.

    Args:
        table: Univariate polynomials at the rows, shape (d, degree + 1, n).
        caps: The highest degree along each input.
    """
    limit = max(len(caps) + 1, min(max_candidates, int(_MAX_CELLS / len(y))))
    tried: set[tuple[Index, ...]] = set()
    best, enough = None, math.inf
    for degree in degrees:
        if max(map(len, tried), default=0) >= enough:
            break
        for q_norm in q_norms:
            candidates = truncated(caps, degree, q_norm, limit)
            if candidates is None or candidates in tried:
                continue
            tried.add(candidates)
            fit = hybrid_lars(products_of(table, candidates), y, weights)
            if best is None or fit.error < best.fit.error * (1 - _SIGNIFICANT / len(y)):
                best = SparseExpansion([candidates[j] for j in fit.columns], fit, degree, q_norm)
                enough = max(_IDLE_GROWTH * len(candidates), _MIN_CANDIDATES)
    assert best is not None
    return best
