"""What it costs to run an outside program, and to read a large table.

Usage: python experiments/simulators.py
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from studies import table

import torchrel as tr

INPUTS = tr.Inputs({name: tr.Normal(mean=0, std=1) for name in "abc"})


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def study(script, n, home, **options):
    """With a journal, a time limit and a folder for each run."""
    model = tr.Command(["sh", "-c", script, "{a}", "{b}", "{c}"], INPUTS, journal=home / str(n), timeout=60, **options)
    return seconds(tr.mcs, tr.Problem(INPUTS, model, above=1), n=n, seed=0)


def running(home):
    bare = sum(seconds(subprocess.run, ["sh", "-c", "echo $0", "1"], capture_output=True) for _ in range(1000))
    yield "Overhead for each run, over starting the program", f"{study('echo $0', 1000, home) - bare:.1f} ms"
    yield "Efficiency of 16 workers, 160 runs of 1 s", f"{10 / study('sleep 1; echo $0', 160, home, executor=16):.1%}"


def reading(home):
    runs = pa.table(dict(zip("abcy", np.random.default_rng(0).normal(size=(4, 5_000_000)).round(6), strict=True)))
    pyarrow.parquet.write_table(runs, home / "Parquet")
    pyarrow.csv.write_csv(runs, home / "CSV")
    (home / "CSV with decimal commas").write_bytes((home / "CSV").read_bytes().replace(b",", b";").replace(b".", b","))
    for name in ("Parquet", "CSV", "CSV with decimal commas"):
        yield f"Five million rows of four columns, {name}", f"{seconds(tr.Table.read, home / name, INPUTS, 'y'):.1f} s"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table(["Work", "Measured"], [*running(Path(folder)), *reading(Path(folder))])
