"""Repeated studies on two worker processes. Each result is saved as it comes, and never computed twice."""

import json
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import misfits
import numpy as np
import torch

import torchrel as tr
from torchrel.config.study import Study

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "experiments" / "results" / "studies.jsonl"
EMULATORS = {"glam": tr.GLaM, "spce": tr.SPCE}


def _problem(name):
    if name.endswith(".csv"):
        return Study.prepare(ROOT / "configs" / "wind_turbine.yaml", [f"model.table={name}"], None).problem
    return misfits.problem(name) if name in misfits.CASES else tr.benchmark(name)


def _run(job):
    torch.set_num_threads(1)
    name, method, n, seed = job
    problem, start = _problem(name), time.perf_counter()
    if method == "mcs":
        result = tr.mcs(problem, n=n, seed=seed)
    else:
        kind, _, procedure = method.partition(":")
        emulator = EMULATORS[kind](problem.inputs, procedure=procedure or "stepwise")
        result = tr.emulate(problem, emulator, n=n, seed=seed)
    kept = {key: getattr(result, key) for key in ("pf", "ci", "converged", "warnings")}
    return {"job": job, "exact": problem.exact_pf, "seconds": time.perf_counter() - start, **kept}


def repeated(cells):
    """For each (problem, method, n, seeds), the list of its results."""
    RESULTS.parent.mkdir(exist_ok=True)
    with RESULTS.open("a+") as file, ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        file.seek(0)
        done = {tuple(record["job"]): record for record in map(json.loads, file)}
        jobs = {cell: [(*cell[:3], seed) for seed in range(cell[3])] for cell in cells}
        for record in pool.map(_run, [job for group in jobs.values() for job in group if job not in done]):
            done[record["job"]] = record
            print(json.dumps(record), file=file, flush=True)
    return {cell[:3]: [done[job] for job in group] for cell, group in jobs.items()}


def estimates(records):
    return np.array([record["pf"] for record in records])


def error(records):
    """The root mean square of estimate / exact - 1."""
    return float(np.sqrt(np.mean((estimates(records) / records[0]["exact"] - 1) ** 2)))


def peak_megabytes():
    """Of this process alone: on Linux, getrusage would count the process that started it."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()
