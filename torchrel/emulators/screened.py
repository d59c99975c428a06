"""What the emulators share that are too costly to fit in every frame."""

from typing import Any

import torch
from torch import Tensor

from torchrel import streams
from torchrel.emulators.base import Emulator
from torchrel.emulators.polynomial.screening import TRANSFORMS, Proposal, proposals
from torchrel.emulators.runs import Span


class Screened(Emulator):
    """An emulator that takes its coordinates and its transform from the polynomials' quick screen."""

    options: dict[str, Any]
    _transform: Tensor
    _data_shaped = (*Emulator._data_shaped, "_transform")

    def _proposals(self, x: Tensor, y: Tensor, span: Span, generator: torch.Generator) -> list[Proposal]:
        """The frames that the options leave open, best first."""
        order, options = streams.permutation(len(y), generator), self.options
        return proposals(self.inputs, x[order], y[order], span, 5000, options["coordinates"], options["transform"], 8)

    def _adopt(self, proposal: Proposal) -> None:
        self.data_scaling = proposal.scaling
        self._transform = self.data_scaling.width.new_tensor([TRANSFORMS.index(proposal.transform)])

    @property
    def choices(self) -> dict[str, Any]:
        self._require_fitted()
        coordinates = dict(zip(self.inputs, self.data_scaling.coordinates, strict=True))
        return {"coordinates": coordinates, "transform": TRANSFORMS[int(self._transform)]}
