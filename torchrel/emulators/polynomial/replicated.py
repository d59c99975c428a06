"""Generalised lambda distributions fitted point by point, where a design has replications (Zhu and Sudret 2020)."""

import math

import torch
from torch import Tensor

from torchrel.distributions.generalized_lambda import quantile
from torchrel.emulators.polynomial.lambda_family import NORMAL_SHAPE, LambdaFamily
from torchrel.errors import InputError

_LEAST_REPLICATIONS = 10  # four parameters are fitted at each point


def require_replicated(points: int, replications: int) -> None:
    if replications < _LEAST_REPLICATIONS or points < 3:
        raise InputError(
            f"a fit from replications needs 3 points or more with {_LEAST_REPLICATIONS} runs each, but there are "
            f"{points} and the poorest has {replications}; add replications, or use procedure 'stepwise'"
        )


def groups(z: Tensor) -> tuple[Tensor, Tensor]:
    """The point that each row replicates, and one row of each point."""
    _, group, counts = z.unique(dim=0, return_inverse=True, return_counts=True)
    require_replicated(len(counts), int(counts.min()))
    return group, group.argsort(stable=True)[counts.cumsum(0) - 1]


def _totals(values: Tensor, group: Tensor) -> Tensor:
    """Sums over the rows of each point, with rows on the last axis."""
    return values.new_zeros(*values.shape[:-1], int(group.max()) + 1).index_add_(-1, group, values)


def by_moments(y: Tensor, group: Tensor) -> Tensor:
    """The slots (points, 4) that match each point's mean and variance, and the nearest skewness and kurtosis."""
    counts = _totals(torch.ones_like(y), group)
    mean = _totals(y, group) / counts
    m2, m3, m4 = (_totals((y - mean[group]) ** k, group) / counts for k in (2, 3, 4))
    # Shapes above -1/4 have a kurtosis, and those below 1 hold each pair of moments once.
    axis = torch.linspace(-0.18, 0.9, 109, dtype=y.dtype, device=y.device)
    a, b = torch.cartesian_prod(axis, axis).T
    t = torch.linspace(-60, 60, 241, dtype=y.dtype, device=y.device)
    weights, values = (t.sigmoid() * (-t).sigmoid()) / 2, quantile(t, a[:, None], b[:, None])[0]
    centre = values @ weights
    v2, v3, v4 = ((values - centre[:, None]) ** k @ weights for k in (2, 3, 4))
    grid = torch.stack([v3 / v2**1.5, (v4 / v2**2).log()], 1)
    seen = torch.stack([m3 / m2**1.5, (m4 / m2**2).log()], 1)
    best = torch.cat([torch.cdist(rows, grid).argmin(1) for rows in seen.split(512)])
    rate = (v2[best] / (m2 * counts / (counts - 1))).sqrt()
    return torch.stack([mean - centre[best] / rate, rate.log(), a[best], b[best]], 1)


def by_likelihood(family: LambdaFamily, y: Tensor, group: Tensor) -> Tensor:
    """The slots (points, 4) of greatest likelihood at each point, by Levenberg-Marquardt on all at once."""
    eta = by_moments(y, group)
    eta[:, 2:] = eta[:, 2:].clamp(max=0)  # unbounded, so that every run starts inside
    centre = y.new_tensor([0, 0, NORMAL_SHAPE, NORMAL_SHAPE])
    precision = y.new_tensor([family.prior((slot, (0,)), 1.0)[1] for slot in range(4)])

    def objective(eta: Tensor) -> list[Tensor]:
        value, gradient, hessian = (_totals(part, group) for part in family.derivatives(eta[group], y))
        pull = precision * (eta - centre)
        value = (value - (pull * (eta - centre)).sum(1) / 2).nan_to_num(-math.inf)
        return [value, gradient.T - pull, precision.diag() - hessian.permute(2, 0, 1)]

    state, damping = objective(eta), torch.full_like(eta[:, 0], 0.1)
    for _ in range(40):
        value, gradient, hessian = state
        damped = hessian + (damping[:, None] * hessian.diagonal(0, 1, 2).abs()).diag_embed()
        trial = eta + torch.linalg.solve_ex(damped, gradient).result.nan_to_num(0)
        moved = objective(trial)
        better = moved[0] > value
        for old, new in zip([eta, *state], [trial, *moved], strict=True):
            old[better] = new[better]
        damping = torch.where(better, damping / 3, damping * 5)
    return eta
