"""A simulator as one study uses it: numbered and seeded runs, a journal, workers, and a rule for errors."""

import hashlib
import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Self

from torch import Tensor

from torchrel import progress, streams
from torchrel.errors import InputError, SimulatorError
from torchrel.simulators import workers
from torchrel.simulators.function import Simulator, describe, shaped
from torchrel.simulators.journal import Journal, Record
from torchrel.simulators.tasks import Outcome


def _run_seed(seed: int, run: int) -> int:
    """Positive and of 31 bits, which Fortran and C programs take."""
    return int.from_bytes(hashlib.blake2b(b"%d %d" % (seed, run), digest_size=8).digest()) % (2**31 - 1) + 1


class Runner(ExitStack):
    """A run's randomness depends on the study's seed and the run's number alone. So neither the workers, nor a retry,
    nor the replay of earlier runs can change a result.

    Attributes:
        count: The runs so far, replayed ones included.
        invalid: How many of them gave no number.
        outputs: The number of outputs, once it is known.
    """

    def __init__(self, simulator: Simulator, names: Sequence[str], seed: int, outputs: int | None = None) -> None:
        super().__init__()
        self.simulator, self.names, self.outputs, self._seed = simulator, names, outputs, seed
        self.count = self.invalid = 0
        self.rules, self.first_error = simulator._execution, ""
        self._journal: Journal | None = None
        self._executor: Any = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self.rules.journal:
                self._journal = Journal(self.rules.journal, self.names, stack)
            threads = hasattr(self.simulator.function, "interrupt")
            self._executor = stack.enter_context(workers.started(self.rules.executor, threads=threads))
            self.push(stack.pop_all())
        return self

    @property
    def is_differentiable(self) -> bool:
        return self.simulator.takes == "tensor" and not self.rules.journal

    def as_recorded(self, x: Tensor) -> Tensor:
        """The next points, or those that the journal holds in their place: for a method that can use any point."""
        records = self._journal.records if self._journal else {}
        rows = [records[run].x if run in records else row for run, row in enumerate(x.tolist(), self.count)]
        return x.new_tensor(rows) if records else x

    def __call__(self, x: Tensor, *, frozen: bool = False) -> Tensor:
        """The outputs (n, k). Unless errors stop the study, a run without a number gives a row of NaN.

        Args:
            frozen: Whether all points share one trajectory of the simulator's randomness.
        """
        if frozen and not self.simulator.is_seeded:
            raise InputError("trajectories need a simulator that draws from its generator or its seed; make it do so")
        first, self.count = self.count, self.count + len(x)
        if self.simulator.takes != "point" and not self._journal:
            y = self._vectorised(x, first, frozen)
            if math.isfinite(y.detach().sum()) or y.isfinite().all():  # the sum is the faster test
                return y
            bad = (~y.isfinite().all(1)).nonzero()[:, 0].tolist()
            record = Record(first + bad[0], x[bad[0]].tolist(), Outcome.of(tuple(y[bad[0]].tolist())))
            self._note(record, len(bad), x, y)
            return y.where(y.isfinite().all(1, keepdim=True), math.nan)

        points, done = x.tolist(), dict[int, Record]()
        try:
            self._replay(points, first, done)
            if self.simulator.takes == "point":
                self._one_by_one(points, first, frozen, done)
            elif len(done) < len(x):
                rows = enumerate(self._vectorised(x, first, frozen).tolist(), first)
                self._keep([Record(k, points[k - first], Outcome.of(tuple(y))) for k, y in rows if k not in done], done)
        except BaseException as error:
            runs = sorted(done)
            vars(error).setdefault("runs", (x[[run - first for run in runs]], self._table(x, runs, done)))
            raise
        y = self._table(x, sorted(done), done)
        if lost := [done[run] for run in sorted(done) if done[run].outcome.error]:
            self._note(lost[0], len(lost), x, y)
        return y

    def _table(self, x: Tensor, runs: list[int], done: dict[int, Record]) -> Tensor:
        blank = (math.nan,) * (self.outputs or 1)
        rows = [blank if done[run].outcome.error else done[run].outcome.y for run in runs]
        return x.new_tensor(rows).reshape(len(runs), len(blank))

    def _vectorised(self, x: Tensor, first: int, frozen: bool) -> Tensor:
        generator = streams.generator((self._seed, first), x.device)
        y = self.simulator.trajectory(x, generator) if frozen else self.simulator(x, generator)
        y = shaped(y if x.requires_grad else y.detach(), x, self.outputs)
        self.outputs = y.shape[1]
        return y

    def _replay(self, points: list[list[float]], first: int, done: dict[int, Record]) -> None:
        """Take from the journal every run that is settled: a good one, or an error that the rules accept."""
        for run, point in enumerate(points if self._journal else (), first):
            assert self._journal is not None
            if (record := self._journal.records.pop(run, None)) is None:
                continue
            if not all(math.isclose(a, b, rel_tol=1e-9) for a, b in zip(record.x, point, strict=True)):
                if record.outcome.error or self.rules.may_diverge:
                    continue
                raise InputError(
                    f"{self._journal.path} holds other points than this study's, from run {run} on; use the same "
                    "seed and settings as before, or another journal"
                )
            record = record._replace(outcome=self._counted(record.outcome))
            if not record.outcome.error or (self.rules.on_error != "stop" and record.attempts > self.rules.retries):
                done[run] = record

    def _counted(self, outcome: Outcome) -> Outcome:
        """The outcome, or an error if it has another number of outputs than it should."""
        if outcome.error is None:
            self.outputs = self.outputs or len(outcome.y)
            if len(outcome.y) != self.outputs:
                return outcome._replace(error=f"returned {len(outcome.y)} numbers, not {self.outputs}")
        return outcome

    def _keep(self, records: list[Record], done: dict[int, Record]) -> None:
        done.update((record.run, record) for record in records)
        if self._journal:
            self._journal.append(records)

    def _one_by_one(self, points: list[list[float]], first: int, frozen: bool, done: dict[int, Record]) -> None:
        calls = {
            run: (point, _run_seed(self._seed, first if frozen else run), run)
            for run, point in enumerate(points, first)
            if run not in done
        }

        def receive(run: int, outcome: Outcome) -> bool:
            attempts = done[run].attempts + 1 if run in done else 1
            record = Record(run, calls[run][0], self._counted(outcome), calls[run][1], attempts)
            self._keep([record], done)
            if record.outcome.error and attempts <= self.rules.retries:
                return True
            if record.outcome.error and self.rules.on_error == "stop":
                raise self._stopped(record)
            advance(1)
            return False

        with progress.counter(len(calls), "Simulating") as advance:
            workers.spread(self._executor, self.simulator._task(), calls, receive)

    def _told(self, record: Record) -> str:
        seed = f" with seed {record.seed}" if record.seed and self.simulator.is_seeded else ""
        return f"run {record.run} at {describe(self.names, record.x)}{seed} {record.outcome.error}"

    def _stopped(self, record: Record, extent: str = "") -> SimulatorError:
        remedy = "run again to go on" if self._journal else "run again"
        choice = "" if self.rules.on_error != "stop" else ", or set on_error to say how such runs count"
        return SimulatorError(f"{self._told(record)}\n{extent}Fix the model or bound the inputs, and {remedy}{choice}.")

    def _note(self, example: Record, count: int, x: Tensor, y: Tensor) -> None:
        """Count runs without a number. They stop the study if the rules say so, or if there are no others."""
        self.invalid, self.first_error = self.invalid + count, self.first_error or self._told(example)
        if self.rules.on_error == "stop" or self.invalid == self.count:
            error = self._stopped(example, f"{count:,} of {len(x):,} runs gave no number. ")
            error.runs = (x.detach(), y.detach())
            raise error
