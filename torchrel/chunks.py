"""How much to work on at once. Sizes are given for a CPU, and grow with a GPU's memory."""

from functools import cache

import torch
from torch import Tensor

_BYTES = 2**31  # a chunk of a CPU's size, with its temporaries, stays well within this


@cache
def scale(device: torch.device) -> int:
    """It goes by the total memory, not the free one, so that a seed gives the same result whatever else runs."""
    if device.type != "cuda":
        return 1
    return min(max(torch.cuda.get_device_properties(device).total_memory // _BYTES, 1), 32)


def split(tensor: Tensor, rows: int = 2**14, dim: int = 0) -> tuple[Tensor, ...]:
    return tensor.split(rows * scale(tensor.device), dim)
