"""Marginals that are mapped from normal scores together, since on small batches each tensor operation counts."""

from collections.abc import Callable, Hashable, Mapping

import torch
from torch import Tensor

from torchrel.inputs import closed_form
from torchrel.inputs.closed_form import Lognormal, Normal
from torchrel.inputs.marginal import Marginal


class _Affine:
    def __init__(self, laws: list[Normal]) -> None:
        rows = [[law._location for law in laws], [law._scale for law in laws]]
        self.rows, self.is_log = torch.tensor(rows, dtype=torch.float64, device="cpu"), type(laws[0]) is Lognormal

    def __call__(self, scores: Tensor) -> Tensor:
        locations, scales = self.rows.to(scores.device)
        values = torch.addcmul(locations, scales, scores)
        return values.exp_() if self.is_log else values


def blocks(laws: Mapping[int, Marginal]) -> list[tuple[list[int], Callable[[Tensor], Tensor]]]:
    """Sets of keys, each with the map for a table of their scores: the normal laws, the lognormal, and equal ones."""
    groups: dict[Hashable, list[int]] = {}
    for key, law in laws.items():
        is_affine = isinstance(law, Normal) and type(law) in (Normal, Lognormal) and not law._truncated
        is_known = type(law).__module__ == closed_form.__name__
        groups.setdefault(type(law) if is_affine else repr(law) if is_known else id(law), []).append(key)
    found: list[tuple[list[int], Callable[[Tensor], Tensor]]] = []
    for label, keys in groups.items():
        normal = [law for key in keys if isinstance(law := laws[key], Normal)]
        found.append((keys, _Affine(normal) if isinstance(label, type) else laws[keys[0]].from_normal))
    return found
