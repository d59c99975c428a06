"""The emulators side by side.

Usage: python experiments/emulators.py cases | deep | million | tables FOLDER

cases    the built-in cases, from 1,000 runs
deep     a response that switches between two modes, and one of thirty inputs
million  an MDN on a million rows: time and memory
tables   the real tables in a folder, each against its own count of failures
"""

import sys
import time
from pathlib import Path

import misfits
import numpy as np
from studies import DEVICE, error, peak_megabytes, repeated, table

import torchrel as tr

NAMES = ("spce", "glam", "gp", "mdn", "flow", "auto")
TABLES = {
    "hiperwind_hawc2.csv": ("U[m/s]", "Ch 27 Blade1 root moment Mx[kNm] SeqM10", 75_000),
    "fish_recaptures.csv": ("population_size", "recaptures", 71),
    "mcycle.csv": ("times", "accel", 30),
    "mhkit_measured_loads.csv": ("mean_uWind_80m", "max_TB_ForeAft", 18_000),
}
COLUMNS = ["Held-out log density", "In the 90% band", "Seconds"]


def fit_cells(log_likelihood, coverage, seconds):
    return [f"{log_likelihood:.3f}", f"{coverage:.1%}", f"{seconds:.1f}"]


def compared(cells):
    rows = []
    for (name, emulator, _), records in repeated(cells).items():
        means = (np.mean([record[key] for record in records]) for key in ("log_likelihood", "coverage_90", "seconds"))
        covers = sum(record["ci"][0] <= record["exact"] <= record["ci"][1] for record in records)
        rows.append([name, emulator, f"{error(records):.1%}", f"{covers} of {len(records)}", *fit_cells(*means)])
    table(["Problem", "Emulator", "Error in Pf", "Covers", *COLUMNS], rows)


def cases():
    compared([(case, name, 1000, 10) for case in ("rs_stochastic", "beam", "x_sin_x", "sir") for name in NAMES])


def deep():
    compared([(case, name, 4000, 3) for case in misfits.DEEP for name in ("spce", "mdn", "flow")])


def million():
    problem, start = misfits.deep("switching"), time.perf_counter()
    result = tr.emulate(problem, tr.MDN(problem.inputs), n=10**6, seed=0, device=DEVICE)
    fit, seconds = result.details.calibration, time.perf_counter() - start
    cells = [f"{result.pf / problem.exact_pf - 1:+.1%}", *fit_cells(fit.log_likelihood, fit.coverage_90, seconds)]
    table(["Error in Pf", *COLUMNS, "Peak memory"], [[*cells, f"{peak_megabytes() / 1024:.2f} GB"]])


def tables(folder):
    rows = []
    for file, (x, y, threshold) in TABLES.items():
        study = {"inputs": {x: {"dist": "empirical"}}, "model": {"table": Path(folder) / file, "output": y}, "seed": 0}
        for name in NAMES:
            start = time.perf_counter()
            result = tr.run(study | {"failure": {"above": threshold}, "method": {"emulator": name}, "device": DEVICE})
            fit, counted = result.details.calibration, result.details.evidence.failed_runs / result.n_evaluations
            cells = fit_cells(fit.log_likelihood, fit.coverage_90, time.perf_counter() - start)
            rows.append([file.partition("_")[0].removesuffix(".csv"), name, f"{result.pf / counted - 1:+.0%}", *cells])
    table(["Table", "Emulator", "Pf against the count", *COLUMNS], rows)


if __name__ == "__main__":
    {f.__name__: f for f in (cases, deep, million, tables)}[sys.argv[1]](*sys.argv[2:])
