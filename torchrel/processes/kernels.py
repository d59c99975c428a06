"""GPyTorch's correlation functions. It is imported when the first one is used."""

import warnings
from functools import cache
from typing import Any, Literal

import torch
from torch import Tensor

Kernel = Literal["matern52", "matern32", "exponential", "gaussian"]


@cache
def _module(kernel: Kernel, device: torch.device) -> Any:
    with warnings.catch_warnings(action="ignore"), torch.device("cpu"), torch.inference_mode(False):
        from gpytorch.kernels import MaternKernel, RBFKernel

        smoothness = {"matern52": 2.5, "matern32": 1.5, "exponential": 0.5}.get(kernel)
        module = (MaternKernel(smoothness) if smoothness else RBFKernel()).double()
        module.lengthscale = torch.ones(1, dtype=torch.float64)
        return module.requires_grad_(False).to(device)


def correlation(kernel: Kernel, a: Tensor, b: Tensor) -> Tensor:
    """Between points that are already divided by their length scales, shape (len(a), len(b))."""
    return _module(kernel, a.device).forward(a, b)


def spread_out(points: Tensor, count: int) -> Tensor:
    """The indices of up to ``count`` points, each the farthest from those before it."""
    picked = [(points - points.mean(0)).square().sum(1).argmin()]
    gaps = torch.full_like(points[:, 0], torch.inf)
    for _ in range(min(count, len(points)) - 1):
        gaps = torch.minimum(gaps, (points - points[picked[-1]]).square().sum(1))
        picked.append(gaps.argmax())
    return torch.stack(picked).unique()
