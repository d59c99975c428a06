"""The next runs to make, from a config whose model is the table of the runs so far."""

import inspect
from collections.abc import Sequence
from pathlib import Path

from torchrel.config import reading
from torchrel.config.study import Study
from torchrel.emulators.runs import fewest
from torchrel.errors import InputError
from torchrel.simulators.table import Table
from torchrel.methods.learner import ActiveLearner
from torchrel.tables.writing import csv_text


def suggest(source: Path | None, overrides: Sequence[str], n: int | None) -> tuple[str, list[str]]:
    """The points as CSV, under the table's own column names, and remarks on where the study stands."""
    config, home = reading.read(source, overrides)
    if not isinstance(config.get("model"), dict) or "table" not in config["model"]:
        raise InputError("suggest reads the runs so far from a table; set model.table and model.output")
    study = Study.of(config, home, None, may_be_empty=True)
    problem, table, name = study.problem, study.problem.model, study.config["method"]["name"]
    assert isinstance(table, Table)
    if name not in ("active", "emulate"):
        raise InputError(f"suggest needs an emulator, which method {name!r} does not have; use active or emulate")
    known = inspect.signature(ActiveLearner).parameters.keys() - ({"n"} if name == "emulate" else set())
    learner = ActiveLearner(
        problem.inputs,
        **{key: value for key, value in study.arguments.items() if key in known},
        **problem.failure.keyword,
        seed=study.config["seed"],
        device=study.config["device"],
    )
    remarks = []
    if len(table.y):
        learner.tell(table.x, table.y)
    if skipped := table.skipped:
        remarks.append(f"Skipped {len(skipped):,} rows that lack a number, the first at {skipped[0]}.")
    x = learner.ask(n)
    if len(learner.y) >= max(fewest(problem.inputs), learner._first):
        try:
            remarks += [str(learner.result()), *["target_cov is reached: no more runs are needed."] * learner.done]
        except InputError as error:  # more runs, spread out as these are, may cure it
            remarks.append(f"No estimate yet: {error}")
    specs = study.config["inputs"]
    columns = [str(spec.get("column", key)) if isinstance(spec, dict) else key for key, spec in specs.items()]
    return csv_text(columns, x.tolist()), remarks
