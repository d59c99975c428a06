"""Many studies from one config: ``repeats`` of each combination of the values under ``sweep``."""

import hashlib
import json
import math
import secrets
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import reduce
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchrel import progress
from torchrel.arguments import Count, Natural, checked
from torchrel.config import building, reading
from torchrel.config.study import Study
from torchrel.errors import InputError, located
from torchrel.files import exclusive, require_format, write_atomically
from torchrel.report.page import reporting, write_sweep_report
from torchrel.result import plain
from torchrel.simulators import workers
from torchrel.tables.writing import csv_text

FORMAT, MAX_STUDIES = 1, 100_000


@dataclass(frozen=True)
class Sweep:
    """The results of a config with ``repeats`` or ``sweep``.

    Attributes:
        studies: A row for each study: its settings, ``repeat``, ``seed``, and the main fields of its result.
        summary: A row for each setting: the ``median`` of Pf, its scatter ``cov``, and where the exact Pf is known,
            the root mean square relative ``error`` and the intervals' ``coverage``.
    """

    studies: pd.DataFrame
    summary: pd.DataFrame

    @property
    def converged(self) -> bool:
        return bool(self.studies["converged"].all())

    def to_dict(self) -> dict[str, Any]:
        """Both tables as strict JSON values."""
        return {name: plain(getattr(self, name).to_dict("records")) for name in ("summary", "studies")}

    def _repr_html_(self) -> str:
        return self.summary.to_html(index=False, na_rep="", float_format="{:.4g}".format)

    def __str__(self) -> str:
        return self.summary.to_string(index=False, na_rep="", float_format="{:.4g}".format)


def _label(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, dict | list) or value is None else value


def _one(config: dict[str, Any], home: Path, out: Path | None) -> dict[str, Any]:
    """A study's row. It runs on one thread wherever it runs, so that its rounding is the same too."""
    study, threads = Study.of(config, home, out), torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        result = study.stored_result() or study.run(progress=False, report=False).to_dict()
    finally:
        torch.set_num_threads(threads)
    low, high = result["ci"] or (math.nan, math.nan)
    kept = {key: result[key] for key in ("n_evaluations", "converged")}
    exact = study.problem.exact_pf or math.nan
    return {
        "pf": result["pf"],
        "lower": low,
        "upper": high,
        "exact_pf": exact,
        **kept,
        "warnings": " ".join(result["warnings"]),
    }


def _summary(setting: Mapping[str, Any], rows: pd.DataFrame) -> dict[str, Any]:
    pf, exact = rows["pf"], rows["exact_pf"]
    covered = (rows["lower"] <= exact) & (exact <= rows["upper"])
    return {
        **setting,
        "repeats": len(rows),
        "median": pf.median(),
        "cov": pf.std() / pf.mean() if pf.any() else math.nan,
        "error": math.sqrt(((pf / exact - 1) ** 2).mean()),
        "coverage": covered.mean() if (exact + rows["lower"]).notna().all() else math.nan,
        "n_evaluations": rows["n_evaluations"].median(),
        "converged": rows["converged"].mean(),
    }


def _seed(out: Path | None, asked: int | None, stack: ExitStack) -> int:
    """The sweep's own seed. A folder remembers it, and holds nothing that is not this sweep's."""
    drawn = secrets.randbits(32) if asked is None else asked
    if out is None:
        return drawn
    if not (out / "sweep.json").exists() and any(out.glob("[!.]*")):
        raise InputError(f"{out} is not empty and not the folder of a sweep; choose another")
    stack.enter_context(exclusive(out / ".lock", str(out)))
    if not (out / "sweep.json").exists():
        write_atomically(out / "sweep.json", json.dumps({"format": FORMAT, "seed": drawn}) + "\n")
    with located(str(out)):
        try:
            stored = json.loads((out / "sweep.json").read_bytes())
            found, seed = stored["format"], stored["seed"]
        except (ValueError, KeyError, TypeError):
            raise InputError("sweep.json is damaged; restore it, or choose another folder") from None
        require_format(found, FORMAT)
        if asked not in (None, seed):
            raise InputError(f"it holds a sweep with seed {seed}; choose another folder")
    return int(seed)


@checked
def _settings(
    *, repeats: Count = 1, sweep: dict[str, list[Any]] | None = None, seed: Natural | None = None
) -> Iterator[dict[str, Any]]:
    axes = sweep or {}
    if not 0 < (count := repeats * math.prod(map(len, axes.values()))) <= MAX_STUDIES:
        raise InputError(f"the sweep has {count:,} studies; give each key a value, and at most {MAX_STUDIES:,} in all")
    for key, values in axes.items():
        if key.split(".")[0] in ("seed", "repeats", "sweep", "executor") or len(set(map(repr, values))) < len(values):
            raise InputError(f"sweep cannot vary {key} like this; list distinct settings, and use repeats for seeds")
    return (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))


def run_sweep(config: dict[str, Any], home: Path, out: Path | None) -> Sweep:
    """A study's seed and folder come from its setting and repeat alone, so a sweep can grow without redoing any."""
    own = {key: config[key] for key in ("repeats", "sweep", "seed") if key in config}
    base = {key: value for key, value in config.items() if key not in (*own, "executor")}
    settings, configs = list(_settings(**own)), []
    for setting in settings:
        layers = (reduce(lambda v, k: {k: v}, reversed(key.split(".")), value) for key, value in setting.items())
        with located(f"sweep at {setting}" if setting else "repeats"):
            configs.append(reading.varied(base, layers, home))
            Study.of(configs[-1], home, None)  # so that a mistake in the last setting shows before any run
    rows: dict[tuple[int, int], dict[str, Any]] = {}
    with ExitStack() as stack:
        seed, calls = _seed(out, config.get("seed"), stack), {}
        for (k, setting), repeat in product(enumerate(settings), range(int(float(config.get("repeats", 1))))):
            name = f"{hashlib.sha256(json.dumps(setting, sort_keys=True).encode()).hexdigest()[:10]}-{repeat:03d}"
            drawn = int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:6])
            calls[k, repeat] = (configs[k] | {"seed": drawn}, home, out and out.absolute() / name)
            rows[k, repeat] = {key: _label(value) for key, value in setting.items()} | {"repeat": repeat, "seed": drawn}
            rows[k, repeat] |= {"folder": name} if out else {}
        executor = stack.enter_context(workers.started(building.executor_from(config.get("executor")), threads=False))
        advance = stack.enter_context(progress.counter(len(calls), "Studies"))

        def receive(key: tuple[int, int], row: dict[str, Any]) -> bool:
            rows[key] |= row
            advance(1)
            return False

        workers.spread(executor, _one, calls, receive)
        studies = pd.DataFrame(rows.values())
        groups = zip(settings, studies.groupby(pd.Index([k for k, _ in rows])), strict=True)
        found = Sweep(
            studies, pd.DataFrame([_summary({k: _label(v) for k, v in s.items()}, g) for s, (_, g) in groups])
        )
        for name, table in vars(found).items():
            if out:
                write_atomically(out / f"{name}.csv", csv_text(table.columns, table.itertuples(index=False)))
        if out:
            with reporting():
                write_sweep_report(out, config | {"seed": seed}, found.studies, found.summary)
    return found
