"""Matérn kernels: fast formulas for GPyTorch's, and one that also learns directions."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchrel.processes.library import gpytorch

_MOST_DIRECTIONS = 4  # a limit on the work: each one costs a search


class RidgeKernel(gpytorch.kernels.MaternKernel):
    """Matérn 5/2 in the distance r² = Σ (Δz_i / ℓ_i)² + ‖Aᵀ Δz‖².

    The columns of A are combinations of inputs along which the response changes fast, such as a ratio of two
    frequencies in logarithmic coordinates. This is the factor analysis distance of Rasmussen and Williams's Gaussian
    Processes for Machine Learning. A column of zeros has no effect and no gradient, so it stays unused until a search
    sets it.

    Args:
        ard_num_dims: The number of inputs, d.
        options: Those of ``gpytorch.kernels.Kernel``.

    Attributes:
        directions: A, shape (d, min(d - 1, 4)).
    """

    def __init__(self, ard_num_dims: int, **options: Any) -> None:
        super().__init__(nu=2.5, ard_num_dims=ard_num_dims, **options)
        unused = torch.zeros(ard_num_dims, min(ard_num_dims - 1, _MOST_DIRECTIONS), dtype=torch.float64)
        self.directions = nn.Parameter(unused, requires_grad=False)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return torch.ones_like(x1[..., 0]) if diag else matrix(self, x1, x2)


def _stretched(kernel: gpytorch.kernels.MaternKernel, centre: Tensor) -> Callable[[Tensor], Tensor]:
    """The map of points (n, d) to those whose plain distance is √(2ν) r."""
    rate = math.sqrt(2 * kernel.nu)
    rates = rate / kernel.lengthscale
    if not isinstance(kernel, RidgeKernel):
        return lambda z: (z - centre) * rates
    directions = rate * kernel.directions
    return lambda z: torch.cat([(shifted := z - centre) * rates, shifted @ directions], 1)


def _left(points: Tensor) -> Tensor:
    """Rows such that ``_left(a) @ _right(b)`` holds the squared distances."""
    return torch.cat([-2 * points, points.square().sum(1, keepdim=True), torch.ones_like(points[:, :1])], 1)


def _right(points: Tensor) -> Tensor:
    return torch.cat([points.T, torch.ones_like(points.T[:1]), points.square().sum(1)[None]])


def _distances(left: Tensor, right: Tensor) -> Tensor:
    return (left @ right).abs_().sqrt_()


def _correlation(r: Tensor, nu: float) -> Tensor:
    """It overwrites the distances."""
    decay = r.neg().exp_()
    if nu == 0.5:
        return decay
    return decay.addcmul_(decay, r.addcmul_(r, r, value=1 / 3) if nu == 2.5 else r)


def _slope(r: Tensor) -> Tensor:
    """The derivative of the Matérn 5/2 correlation by the squared distance."""
    return (1 + r) * r.neg().exp() / -6


class _Matern52(torch.autograd.Function):
    """The matrix of stretched points with themselves. Its gradient takes one product, for any number of inputs."""

    @staticmethod
    def forward(context: Any, points: Tensor) -> Tensor:
        r = _distances(_left(points), _right(points))
        context.save_for_backward(points, _slope(r))
        return _correlation(r, 2.5)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> Tensor:
        points, slope = context.saved_tensors
        pulls = (outer + outer.T) * slope
        return 2 * (pulls.sum(1, keepdim=True) * points - pulls @ points)


def matrix(kernel: gpytorch.kernels.MaternKernel, a: Tensor, b: Tensor) -> Tensor:
    """The Matérn 5/2 correlation of points (n, d) and (m, d), shape (n, m), with gradients."""
    stretched = _stretched(kernel, b.detach().mean(0))
    if a is b and not a.requires_grad:
        return _Matern52.apply(stretched(a))
    r = (_left(stretched(a)) @ _right(stretched(b))).clamp(min=1e-30).sqrt()
    return (1 + r + r.square() / 3) * r.neg().exp()


def blocks(kernel: gpytorch.kernels.MaternKernel, centres: Tensor, z: Tensor, size: int) -> Iterator[Tensor]:
    """The correlations (m, size) of centres (m, d) with each ``size`` points in turn, without gradients.

    Predictions spend most of their time here, so all that the blocks share is done once, and the rest in place.
    """
    stretched = _stretched(kernel, centres.mean(0))
    left = _left(stretched(centres))
    for right in _right(stretched(z)).split(size, 1):
        yield _correlation(_distances(left, right), kernel.nu)


def steepest_direction(kernel: RidgeKernel, z: Tensor, slopes: Tensor) -> Tensor:
    """The new column of A that raises an objective fastest, with a length of one in units of the length scales.

    Args:
        z: The points, shape (n, d).
        slopes: The objective's derivative by their kernel matrix, shape (n, n).
    """
    points, lengths = _stretched(kernel, z.mean(0))(z), kernel.lengthscale[0]
    pulls, scaled = slopes * _slope(_distances(_left(points), _right(points))), points[:, : z.shape[1]]
    by_metric = scaled.T @ (pulls.sum(1, keepdim=True) * scaled - pulls @ scaled)
    return torch.linalg.eigh(by_metric).eigenvectors[:, -1] / lengths
