"""Runs that do not trust the emulator: a first design, and a search for failure where no run has been."""

import math

import torch
from scipy.special import ndtri
from torch import Tensor

from torchrel import streams
from torchrel.inputs.designs import normal_design
from torchrel.inputs.joint import Inputs

_LIMIT = 7.5  # the largest normal score of an input that is ever run
_STRIDE = 1.5  # how much farther from the origin than all earlier runs a new one may lie


def first_design(inputs: Inputs, n: int, width: float, generator: torch.Generator) -> Tensor:
    """A Latin hypercube, stretched by ``width`` in standard normal space."""
    return inputs.from_normal((width * normal_design("lhs", n, inputs.dim, generator)).clamp(-_LIMIT, _LIMIT))


def restrained(inputs: Inputs, x: Tensor, made: Tensor) -> Tensor:
    """The points, with those far beyond all runs pulled in: an early emulator can place failure anywhere."""
    u = inputs.to_normal(x).nan_to_num(0).clamp(-40, 40)
    reach = inputs._places(made).norm(dim=1).max() + _STRIDE
    pulled = (u * (reach / u.norm(dim=1, keepdim=True)).clamp(max=1)).clamp(-_LIMIT, _LIMIT)
    return torch.where((pulled == u).all(1, keepdim=True), x, inputs.from_normal(pulled))


def scouts(inputs: Inputs, n: int, made: Tensor, pf: float, generator: torch.Generator) -> Tensor:
    """``n`` points in the largest gaps between the runs, as far out as failure could matter to ``pf``."""
    dim, count = inputs.dim, max(1024, 4 * n)
    index = min(max(-float(ndtri(pf)), 2.0) + 0.5, _LIMIT)
    u = streams.normal((count, dim), generator)
    radii = math.sqrt(index**2 + dim - 1) * streams.uniform((count, 1), generator) ** (1 / (dim + 1))
    x = restrained(inputs, inputs.from_normal(u * radii / u.norm(dim=1, keepdim=True)), made)
    return x[in_gaps(inputs._places(x), inputs._places(made), n)]


def in_gaps(u: Tensor, made: Tensor, n: int, favour: Tensor | float = 1.0) -> Tensor:
    """The indices of ``n`` points, each the farthest from those made and those before it, times ``favour``."""
    gaps = torch.stack([torch.cdist(u, part).amin(1) for part in made.split(4096)]).amin(0)
    picked = torch.zeros(n, dtype=torch.long, device=u.device)
    for k in range(n):
        picked[k] = (gaps * favour).argmax()
        gaps = torch.minimum(gaps, (u - u[picked[k]]).norm(dim=1))
    return picked


def share(made: int) -> float:
    """The part of a batch that scouts. It falls as the runs grow, but their number keeps growing."""
    return min(0.3, 1.2 / math.sqrt(made))
