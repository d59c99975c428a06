"""The journal of simulator runs: a header line, then one JSON line for each attempt, appended as it ends."""

import json
import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Literal, NamedTuple

from torchrel.errors import InputError, located
from torchrel.files import exclusive, require_format, write_atomically, write_from
from torchrel.simulators.tasks import Outcome

FORMAT = 1
Purpose = Literal["design", "acquisition", "exploration", "validation", "replication", "importance"]


class Choice(NamedTuple):
    """Why a learning method made a run, and f / q: the inputs' density over the one that the run was drawn from."""

    purpose: Purpose | None = None
    weight: float | None = None


class Record(NamedTuple):
    """An attempt at a run. ``attempts`` counts it and the earlier ones."""

    run: int
    x: list[float]
    outcome: Outcome
    seed: int | None = None
    attempts: int = 1
    choice: Choice = Choice()

    def line(self) -> str:
        """Strict JSON has no NaN or infinity, so those are written as text."""
        y = [value if math.isfinite(value) else str(value) for value in self.outcome.y]
        fields = {"run": self.run, "x": self.x, "y": y, "seed": self.seed}
        fields |= {"error": self.outcome.error, "said": self.outcome.said, **self.choice._asdict()}
        return json.dumps({key: value for key, value in fields.items() if value is not None}) + "\n"


def output_names(inputs: Sequence[str], count: int) -> list[str]:
    """The outputs' columns in a table of runs: ``y``, or ``y0``, ``y1``, ..., unless an input has such a name."""
    names = ["y"] if count == 1 else [f"y{j}" for j in range(count)]
    while {name.casefold() for name in inputs} & set(names):
        names = [f"{name}_out" for name in names]
    return names


def write_journal(path: Path, names: Sequence[str], records: Iterable[Record]) -> None:
    write_atomically(path, json.dumps({"format": FORMAT, "inputs": names}) + "\n" + "".join(map(Record.line, records)))


def _parsed(line: bytes, position: int) -> Record:
    fields = json.loads(line)
    outcome = Outcome.of(tuple(map(float, fields["y"])))
    outcome = outcome._replace(error=fields.get("error", outcome.error), said=fields.get("said"))
    run, x = int(fields.get("run", position)), list(map(float, fields["x"]))
    return Record(run, x, outcome, fields.get("seed"), choice=Choice(fields.get("purpose"), fields.get("weight")))


def _attempts(path: Path) -> tuple[list[str], list[Record], int]:
    """The inputs' names, every record, and the length of the file without any torn last one."""
    with located(str(path)):
        try:
            data = path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read the journal ({error.strerror}); check the path") from None
        whole = data.rfind(b"\n") + 1
        header, *lines = data[:whole].splitlines() or [b""]
        try:
            fields = json.loads(header)
            found, names = fields["format"], list(fields["inputs"])
        except (ValueError, KeyError, TypeError):
            raise InputError("this is not a torchrel journal; choose another file") from None
        require_format(found, FORMAT)
        records = []
        for position, line in enumerate(lines):
            try:
                records.append(_parsed(line, position))
            except (ValueError, KeyError, TypeError, AttributeError):
                if line.strip():
                    raise InputError(f"line {position + 2} is damaged; delete it, and its run is made again") from None
    return names, records, whole


def read_journal(path: Path) -> tuple[list[str], dict[int, Record], int]:
    """The inputs' names, the last attempt at each run, and the length of the file without any torn last record."""
    names, attempts, length = _attempts(path)
    records: dict[int, Record] = {}
    for record in attempts:
        before = records.get(record.run)
        is_retry = before is not None and before.x == record.x
        records[record.run] = record._replace(attempts=before.attempts + 1) if before and is_retry else record
    return names, records, length


def paid_runs(path: Path) -> tuple[list[str], list[Record]]:
    """The inputs' names and every run, even one whose number a resumed study gave to another point."""
    names, attempts, _ = _attempts(path)
    last = {(record.run, *record.x): record for record in attempts}
    return names, sorted(last.values(), key=lambda record: record.run)


class Journal:
    """A journal that this process alone may append to, until ``stack`` closes.

    Attributes:
        records: Those that the study has not come to yet, by run.
    """

    def __init__(self, path: Path, names: Sequence[str], stack: ExitStack) -> None:
        stack.enter_context(exclusive(path.with_name(f".{path.name}.lock"), str(path)))
        if not path.exists() or not path.stat().st_size:
            write_journal(path, names, ())
        self.path = path
        found, self.records, self._length = read_journal(path)
        if found != list(names):
            raise InputError(f"{path} holds runs of the inputs {', '.join(found)}; choose another journal")

    def append(self, records: Iterable[Record]) -> None:
        """The records are on the disk when this returns. They go over any torn one."""
        self._length = write_from(self.path, self._length, "".join(map(Record.line, records)))
