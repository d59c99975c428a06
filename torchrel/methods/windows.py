"""The response's mean, variance and quantiles along one input, straight from a large table, to check a fit against."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.arguments import Positive, Probability, as_tensor, checked, require_finite
from torchrel.errors import InputError


@dataclass(frozen=True)
class Windows:
    """For each of m places: the rows in its window, and their statistics, which are NaN where the rows are too few.

    Attributes:
        quantiles: Shape (levels, m).
    """

    at: Tensor
    count: Tensor
    mean: Tensor
    variance: Tensor
    quantiles: Tensor


@checked
def moving_window(
    x: Any, y: Any, at: Any, *, half_width: Positive, levels: tuple[Probability, ...] = (0.025, 0.5, 0.975)
) -> Windows:
    """Statistics of the rows with ``x`` within ``half_width`` of each place in ``at`` (arXiv 2507.04553, Eq. 32-34).

    The quantile at level α of N rows is the ⌊αN⌋-th smallest.

    >>> moving_window([0, 1, 2, 9], [1, 2, 6, 50], [1], half_width=1).variance.tolist()
    [7.0]
    """
    x = as_tensor(x, "x").squeeze()
    y, at = as_tensor(y, "y", x.device).squeeze(), as_tensor(at, "at", x.device).flatten()
    if x.ndim != 1 or y.shape != x.shape or not len(at):
        raise InputError(f"x and y must be one column each and at not empty, got {tuple(x.shape)} and {tuple(y.shape)}")
    for name, values in (("x", x), ("y", y), ("at", at)):
        require_finite(values, name)
    x, order = x.sort()
    y, blank, rows = y[order], x.new_full((), torch.nan), []
    starts, ends = torch.searchsorted(x, at - half_width), torch.searchsorted(x, at + half_width, right=True)
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        part, ranks = y[start:end].sort().values, [int(level * (end - start) + 1e-9) for level in levels]
        moments = part.mean(), part.var() if len(part) > 1 else blank
        rows.append(torch.stack([*moments, *(part[rank - 1] if rank else blank for rank in ranks)]))
    table = torch.stack(rows, 1)
    return Windows(at, ends - starts, table[0], table[1], table[2:])
