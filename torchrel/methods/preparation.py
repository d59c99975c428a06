"""What every method does before it fits a model."""

from typing import TypeVar

import torch
from torch import Tensor

from torchrel import streams
from torchrel.arguments import Device, resolve_device
from torchrel.emulators import runs
from torchrel.emulators.base import Emulator
from torchrel.errors import InputError
from torchrel.inputs.joint import Inputs
from torchrel.problem import Problem
from torchrel.simulators.table import Table
from torchrel.surrogates.base import Surrogate

M = TypeVar("M", bound=Emulator | Surrogate)


def placed(model: M, inputs: Inputs, device: Device) -> M:
    """The emulator or surrogate of a study, on the study's device."""
    if model.inputs is not inputs and repr(model.inputs.spec()) != repr(inputs.spec()):
        raise InputError(f"the {type(model).__name__} was built for other inputs; build it with problem.inputs")
    model.to(model.device if device is None else resolve_device(device))
    return model


def table_rows(problem: Problem, table: Table, n: int | None, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    if hasattr(table.y, "__len__") and not len(table.y):
        raise InputError("the table has no rows of numbers; add the runs, or get points to run from torchrel suggest")
    x, y = runs.paired(problem.inputs, table.x, table.y, generator.device)
    runs.require_complete(problem.inputs, x, y)  # all rows, so that the seed cannot hide a bad one
    if n is None:
        return x, y
    if n > len(y):
        raise InputError(f"n = {n:,} but the table has {len(y):,} rows; lower n, or leave it out to use them all")
    rows = streams.permutation(len(y), generator)[:n]
    return x[rows], y[rows]
