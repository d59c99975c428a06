"""Marginals that are mapped from normal scores together, since on small batches each tensor operation counts."""

from collections.abc import Callable, Hashable, Mapping

import torch
from torch import Tensor

from torchrel.inputs import closed_form
from torchrel.inputs.closed_form import Lognormal, Normal
from torchrel.inputs.marginal import Marginal
from torchrel.transfers import constant


class _Affine:
    def __init__(self, marginals: list[Normal]) -> None:
        self.rows = tuple(own._location for own in marginals), tuple(own._scale for own in marginals)
        self.is_log = type(marginals[0]) is Lognormal

    def __call__(self, scores: Tensor) -> Tensor:
        locations, scales = constant(self.rows, scores.device)
        values = torch.addcmul(locations, scales, scores)
        return values.exp_() if self.is_log else values


def blocks(marginals: Mapping[int, Marginal]) -> list[tuple[list[int], Callable[[Tensor], Tensor]]]:
    """Groups of keys, each with one function that maps a table of their normal scores to values.

    The untruncated normal marginals form one group, the lognormal ones another, and so does each set of equal ones.
    """
    groups: dict[Hashable, list[int]] = {}
    for key, marginal in marginals.items():
        is_affine = isinstance(marginal, Normal) and type(marginal) in (Normal, Lognormal)
        is_affine = is_affine and not marginal.spec().keys() & {"bounds", "shift"}
        is_known = type(marginal).__module__ == closed_form.__name__
        groups.setdefault(type(marginal) if is_affine else repr(marginal) if is_known else id(marginal), []).append(key)
    found: list[tuple[list[int], Callable[[Tensor], Tensor]]] = []
    for label, keys in groups.items():
        normal = [marginal for key in keys if isinstance(marginal := marginals[key], Normal)]
        found.append((keys, _Affine(normal) if isinstance(label, type) else marginals[keys[0]].from_normal))
    return found
