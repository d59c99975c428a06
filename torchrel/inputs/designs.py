"""Experimental designs, as points in standard normal space."""

from typing import Literal

import torch
from scipy.stats import qmc
from torch import Tensor

from torchrel import streams

Design = Literal["random", "lhs", "sobol", "halton"]


def normal_design(design: Design, n: int, dim: int, generator: torch.Generator) -> Tensor:
    """``n`` points, each standard normal by itself. Sobol and Halton points are scrambled."""
    if design == "random" or dim == 0:
        return streams.normal((n, dim), generator)
    if design == "lhs":
        cells = torch.stack([streams.permutation(n, generator) for _ in range(dim)], 1)
        cube = (cells + streams.uniform((n, dim), generator)) / n
    else:
        rng = streams.numpy_generator(generator)
        if design == "sobol":
            points = qmc.Sobol(dim, bits=52, rng=rng).random_base2((n - 1).bit_length())[:n]
        else:
            points = qmc.Halton(dim, rng=rng).random(n)
        cube = torch.from_numpy(points).to(generator.device)
    return torch.special.ndtri(cube.clamp(2.0**-53, 1 - 2.0**-53))
