"""Modules whose state takes its shape from the data."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn


def blank(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """A placeholder for state that a fit or a load fills in."""
    return torch.zeros(shape, dtype=dtype, device="cpu")


class Resizable(nn.Module):
    """A module whose tensors take their shapes from the data, and so from a loaded state as well."""

    _data_shaped: tuple[str, ...] = ()

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        for name in self._data_shaped:
            if prefix + name in state_dict:
                getattr(self, name).data = getattr(self, name).new_empty(state_dict[prefix + name].shape)
        super()._load_from_state_dict(state_dict, prefix, *args)
