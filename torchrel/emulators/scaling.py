"""An emulator's input scaling and response transform."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchrel.distributions.transform import ResponseTransform
from torchrel.inputs.joint import Inputs
from torchrel.state import Resizable, blank

Coordinate = Literal["physical", "log", "normal"]
_COORDINATES: tuple[Coordinate, ...] = ("physical", "log", "normal")


class Scaling(Resizable):
    """Maps each input to a standardised coordinate, and holds the response's :class:`ResponseTransform`."""

    kinds: Tensor
    centre: Tensor
    width: Tensor
    transform_values: Tensor
    _former_names: ClassVar[dict[str, str]] = {"warp_values": "transform_values"}

    def __init__(self, inputs: Inputs) -> None:
        super().__init__()
        self.inputs = inputs
        self.register_buffer("kinds", blank(len(inputs), dtype=torch.long))
        self.register_buffer("centre", blank(len(inputs)))
        self.register_buffer("width", blank(len(inputs)))
        self.register_buffer("transform_values", blank(7))

    @classmethod
    def fitted(
        cls, inputs: Inputs, x: Tensor, response_transform: ResponseTransform, coordinates: Sequence[Coordinate] = ()
    ) -> "Scaling":
        scaling = cls(inputs).to(x.device)
        if coordinates:
            scaling.kinds = torch.tensor([_COORDINATES.index(name) for name in coordinates], device=x.device)
        mapped = scaling._mapped(x)
        varies = mapped.amax(0) > mapped.amin(0)
        scaling.centre = torch.where(varies, mapped.mean(0), mapped[0])
        scaling.width, scaling.transform_values = torch.where(varies, mapped.std(0), 1), response_transform.values
        return scaling

    def clone(self) -> "Scaling":
        twin = Scaling(self.inputs).to(self.width.device)
        twin.load_state_dict(self.state_dict())
        return twin

    @property
    def is_set(self) -> bool:
        return bool(self.width.any())

    @property
    def coordinates(self) -> list[Coordinate]:
        return [_COORDINATES[kind] for kind in self.kinds.tolist()]

    @property
    def response_transform(self) -> ResponseTransform:
        return ResponseTransform(self.transform_values)

    def _mapped(self, x: Tensor) -> Tensor:
        columns = list(x.unbind(-1))
        for j, (name, kind) in enumerate(zip(self.inputs, self.coordinates, strict=True)):
            if kind == "log":
                columns[j] = columns[j].clamp(min=1e-300).log()
            elif kind == "normal":
                columns[j] = self.inputs[name].to_normal(columns[j]).clamp(-38, 38)
        return torch.stack(columns, -1)

    def forward(self, x: Tensor) -> Tensor:
        return (self._mapped(x) - self.centre) / self.width
