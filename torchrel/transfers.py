"""Small values on their way to a device or back. The host waits for every such copy, so they are made sparingly."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor


@lru_cache(maxsize=4096)
@torch.inference_mode(False)
def constant(values: Any, device: torch.device, dtype: torch.dtype = torch.float64) -> Tensor:
    """The tensor of a number or of nested tuples. All callers share it, so it must not be changed in place."""
    return torch.tensor(values, dtype=dtype, device=device)


def read(*scalars: Tensor) -> list[float]:
    """Several values in one copy. Counts and truth values come as floats."""
    return torch.stack([scalar.detach().double() for scalar in scalars]).tolist()
