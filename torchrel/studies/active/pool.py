"""A table that stands in for the simulator. Each row serves at most once, and its response is unseen until then."""

import torch
from torch import Tensor

from torchrel import streams
from torchrel.inputs.joint import Inputs


class Pool:
    def __init__(self, inputs: Inputs, x: Tensor, y: Tensor, generator: torch.Generator) -> None:
        order = streams.permutation(len(y), generator)  # so that the table's order cannot decide between replications
        self._inputs, self._x, self._y = inputs, x[order], y[order]
        self._u, self._free = inputs._places(self._x), torch.ones_like(y, dtype=torch.bool)

    @property
    def unused(self) -> Tensor:
        return self._x[self._free]

    def take(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The unused row nearest to each point, and its response."""
        rows = []
        for point in self._inputs._places(x):
            rows.append((self._u - point).square_().sum(1).where(self._free, torch.inf).argmin())
            self._free[rows[-1]] = False
        taken = torch.stack(rows)
        return self._x[taken], self._y[taken]
