"""The journal of simulator runs: a header line, then one JSON line for each run."""

import json
import math
from pathlib import Path

import torch
from torch import Tensor

from torchrel.errors import InputError, TorchrelError, located
from torchrel.simulators.function import Simulator
from torchrel.storage.files import require_format, write_atomically

FORMAT = 1


def write_journal(path: Path, names: tuple[str, ...], x: Tensor, y: Tensor) -> None:
    """Strict JSON has no NaN or infinity, so those are written as text."""
    outputs = (
        [v if math.isfinite(v) else str(v) for v in row] for row in y.reshape(len(y), y.shape[1:].numel()).tolist()
    )
    records = [
        {"format": FORMAT, "inputs": names},
        *({"x": a, "y": b} for a, b in zip(x.tolist(), outputs, strict=True)),
    ]
    write_atomically(path, "".join(json.dumps(record) + "\n" for record in records))


class Journalled(Simulator):
    """A simulator for one design, whose runs are written before anything is fitted, and replayed if they exist."""

    def __init__(self, simulator: Simulator, names: tuple[str, ...], path: Path) -> None:
        super().__init__(simulator.function)
        self.simulator, self.names, self.path = simulator, names, path

    def __call__(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        if (y := self._replayed(x)) is not None:
            return y
        try:
            y = self.simulator(x, generator)
        except TorchrelError as error:
            if error.runs is not None:
                self._write(*error.runs)
            raise
        if y.shape[:1] == x.shape[:1]:
            self._write(x, y)
        return y

    def _write(self, x: Tensor, y: Tensor) -> None:
        if self.path.exists():  # an attempt that failed; it may hold runs that this one lacks
            count = len(list(self.path.parent.glob(f"{self.path.stem}.failed-*")))
            self.path.rename(self.path.with_stem(f"{self.path.stem}.failed-{count + 1}"))
        write_journal(self.path, self.names, x, y)

    def _replayed(self, x: Tensor) -> Tensor | None:
        """The recorded responses, if every run of the design ended well."""
        if not self.path.exists():
            return None
        with located(str(self.path)):
            try:
                header, *records = map(json.loads, self.path.read_bytes().splitlines())
                require_format(header["format"], FORMAT)
                points = x.new_tensor([record["x"] for record in records])
                y = x.new_tensor([[float(value) for value in record["y"]] for record in records])
            except InputError:
                raise
            except (ValueError, KeyError, TypeError):
                raise InputError("the journal is damaged; restore it, or choose another folder") from None
            if y.shape != (len(x), 1) or not y.isfinite().all():
                return None
            if points.shape != x.shape or not torch.allclose(points, x, rtol=1e-9, atol=0):
                raise InputError("the journal holds other points than this study's design; choose another folder")
        return y[:, 0]
