"""The runs of a study that chooses them as it goes."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchrel import progress, streams
from torchrel.arguments import as_tensor
from torchrel.emulators import runs
from torchrel.errors import InputError
from torchrel.estimators.limit_state import differ
from torchrel.problem import Problem
from torchrel.result import Runs
from torchrel.simulators.function import Simulator, keeping
from torchrel.simulators.runner import Runner
from torchrel.simulators.table import Table


class Ledger:
    """All runs so far, and the means to make more.

    Attributes:
        x, u, y: All runs, with NaN in ``y`` (n, k) for those that gave no number.
    """

    def __init__(self, problem: Problem, runner: Runner, budget: int, generator: torch.Generator) -> None:
        self.inputs, self.runner, self.budget, self.generator = problem.inputs, runner, budget, generator
        self.x = torch.empty(0, len(self.inputs), dtype=torch.float64, device=generator.device)
        self.u, self.y = self.x[:, : self.inputs.dim], self.x[:, :1]
        self.signs, self.thresholds = self.x.new_tensor([[f.sign, f.threshold] for f in problem.criteria]).T
        self.advance = lambda _: None

    @property
    def left(self) -> int:
        return self.budget - self.runner.count

    @property
    def is_lost(self) -> Tensor:
        return self.y.isnan().any(1)

    @property
    def margins(self) -> Tensor:
        return self.signs * (self.y - self.thresholds)

    @property
    def runs(self) -> Runs:
        return Runs(self.inputs.to_normal(self.x), self.x, self.y, self.margins)

    def _add(self, x: Tensor, y: Tensor) -> None:
        self.y = torch.cat([self.y, y]) if len(self.y) else y
        self.x, self.u = torch.cat([self.x, x]), torch.cat([self.u, self.inputs._places(x)])

    def give(self, table: Table) -> None:
        """Start from runs that were made before."""
        y = as_tensor(table.y, "the design's responses", self.x.device)
        y = y[:, None] if y.ndim == 1 else y
        x, _ = runs.paired(self.inputs, table.x, y[:, 0], self.x.device)
        runs.require_complete(self.inputs, x, y)
        if self.runner.outputs not in (None, y.shape[1]):
            raise InputError(f"the design has {y.shape[1]} responses a run; give one for each threshold")
        self.runner.outputs = y.shape[1]
        self._add(x, y)

    def run(self, x: Tensor) -> slice:
        """Run as many of the points as the budget allows, and return their rows."""
        x, before = self.runner.as_learned(x, self.left), len(self.x)
        if len(x):
            self._add(x, self.runner(x))
            self.advance(len(x))
        return slice(before, len(self.x))

    def require_deterministic(self) -> None:
        """A model that is handed a seed gets one run repeated. Others are taken at their word, since runs are dear."""
        model, row = self.runner.simulator, int((~self.is_lost).double().argmax())
        if model.is_seeded and getattr(model, "latent", True) is not None:
            rows = self.run(self.x[row : row + 1])
            if len(again := self.y[rows]) and not again.isnan().any() and differ(self.y[row], again[0]):
                raise InputError(
                    "the same input gave two different responses; use denoise to remove that noise, or emulate or "
                    "active to keep it"
                )

    def is_known(self, u: Tensor) -> Tensor:
        """Whether the run nearest to each point gave a number. Elsewhere there is nothing to learn."""
        if not self.runner.invalid:
            return torch.ones_like(u[:, 0], dtype=torch.bool)
        return ~self.is_lost[torch.cat([torch.cdist(part, self.u).argmin(1) for part in u.split(4096)])]


@contextmanager
def opened(problem: Problem, budget: int, outputs: int | None, generator: torch.Generator) -> Iterator[Ledger]:
    if not isinstance(problem.model, Simulator):
        raise InputError("this method needs a simulator to run; for a table, use denoise or emulate")
    if not problem.inputs.dim:
        raise InputError("every input is constant, so there is nothing to learn; use mcs")
    runner = Runner(problem.model, problem.inputs.names, streams.spawn(generator), outputs)
    ledger = Ledger(problem, runner, budget, generator)
    with keeping(lambda: (ledger.x, ledger.y)), runner, progress.counter(budget, "Runs") as ledger.advance:
        yield ledger
