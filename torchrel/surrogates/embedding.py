"""A stochastic spectral embedding: a tree of boxes, each with an expansion of what its ancestors leave unexplained."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchrel import gaussian
from torchrel.chaos.terms import Terms
from torchrel.errors import InputError
from torchrel.inputs.joint import Inputs
from torchrel.state import Resizable, blank
from torchrel.surrogates.base import Surrogate


class Piece(Resizable):
    """A box in standard normal space, and the expansion that counts inside it.

    Attributes:
        error: The leave-one-out mean square of that expansion.
    """

    lower: Tensor
    upper: Tensor
    coefficients: Tensor
    error: Tensor
    _data_shaped = ("lower", "upper", "coefficients", "error")

    def __init__(self) -> None:
        super().__init__()
        self.terms = Terms()
        for name in self._data_shaped:
            self.register_buffer(name, blank(0))

    def holds(self, u: Tensor) -> Tensor:
        return ((self.lower < u) & (u <= self.upper)).all(1)

    def _tails(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each side's sign, nearer tail probability and width: an upper tail is mirrored to keep its digits."""
        sign = 1 - 2 * (self.lower > 0).double()
        ends = gaussian.cdf(sign * torch.stack([self.lower, self.upper]))
        return sign, ends.amin(0), (ends[1] - ends[0]).abs()

    @property
    def mass(self) -> float:
        return math.prod(self._tails()[2].tolist())

    def filled(self, v: Tensor) -> Tensor:
        """Standard normal points, mapped to the standard normal distribution within the box."""
        sign, start, width = self._tails()
        u = sign * torch.special.ndtri(start + width * gaussian.cdf(sign * v))
        return u.clamp(self.lower, self.upper).clamp(-8, 8)

    def forward(self, z: Tensor) -> Tensor:
        return self.terms(z) @ self.coefficients


class Embedding(Surrogate):
    """The surrogate that :func:`sser` builds. Its variance is the leave-one-out error of the smallest box.

    Attributes:
        pieces: Parents come before their children.
    """

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        self.pieces = nn.ModuleList()

    def _learn(self, x: Tensor, y: Tensor, generator: torch.Generator) -> None:
        raise InputError("an embedding grows with its own runs; call sser, or fit a PCE or a Kriging to these")

    def root(self, x: Tensor, y: Tensor) -> Piece:
        """Fix the scaling by the first runs, and return a piece that spans all the inputs."""
        self.data_scaling, piece = self._scaling_for(x, y), Piece()
        piece.lower, piece.upper = (x.new_full((self.inputs.dim,), end) for end in (-math.inf, math.inf))
        return piece

    def _before_loading(self, state_dict: dict[str, Any], prefix: str) -> None:
        count = sum(key.startswith(f"{prefix}pieces.") and key.endswith(".lower") for key in state_dict)
        self.pieces = nn.ModuleList(Piece() for _ in range(count)).to(self.device)
        super()._before_loading(state_dict, prefix)

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        u, z = self.inputs.to_normal(x.detach()).clamp(-40, 40), self.data_scaling(x)
        mean, variance = 0 * z[:, 0], torch.zeros_like(u[:, 0])
        for piece in self.pieces:
            assert isinstance(piece, Piece)
            rows = piece.holds(u).nonzero()[:, 0]
            mean, variance[rows] = mean.index_add(0, rows, piece(z[rows])), piece.error
        return mean, variance

    @property
    def choices(self) -> dict[str, Any]:
        return {"domains": (len(self.pieces) + 1) // 2}
