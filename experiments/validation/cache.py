"""Studies on disk, a file for each. One is saved as it ends, and is never run twice for the same code and case."""

import json
import os
import sys
from concurrent.futures import ProcessPoolExecutor, wait
from dataclasses import dataclass
from itertools import islice
from multiprocessing import get_context

from .study import run_study, start_worker


@dataclass(frozen=True)
class Plan:
    """Which studies to make. ``cap`` is the most CPU seconds for one."""

    cases: list
    seeds: int
    budget: int = 500
    cap: float = 120

    def studies(self):
        """Seed by seed, so that an unfinished experiment has every case."""
        return [(case, seed) for seed in range(self.seeds) for case in self.cases]


def path_of(version, plan, case, seed):
    return version.folder / f"active-{plan.budget}" / f"{case.name}-{case.digest}-{seed}.json"


def load(version, plan, case, seed):
    """The saved record as it would be under the plan's cap, or ``None`` if the study has yet to be run."""
    path = path_of(version, plan, case, seed)
    if not path.exists():
        return None
    record = json.loads(path.read_text())
    if record["outcome"] == "timed out" and record["cap"] < plan.cap:
        return None
    if record["seconds"] > plan.cap:
        return {"case": case.name, "seed": seed, "cap": plan.cap, "seconds": plan.cap, "outcome": "timed out"}
    return record


def saved(version, plan):
    return [record for study in plan.studies() if (record := load(version, plan, *study))]


def run_and_save(version, plan, case, seed):
    record, path = run_study(case, seed, plan.budget, plan.cap), path_of(version, plan, case, seed)
    path.parent.mkdir(exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}")
    partial.write_text(json.dumps(record))
    partial.replace(path)
    return record


def complete(version, plan, workers=1):
    """Run the studies that are not on disk, and return how many that was."""
    missing = [study for study in plan.studies() if not load(version, plan, *study)]
    waiting, running, done = iter(missing), set(), 0
    with ProcessPoolExecutor(workers, get_context("spawn"), start_worker, (version.folder,)) as pool:
        while done < len(missing):
            # No study is queued behind a busy worker, so none starts after an interrupt.
            free = workers - len(running)
            running |= {pool.submit(run_and_save, version, plan, *study) for study in islice(waiting, free)}
            ended, running = wait(running, return_when="FIRST_COMPLETED")
            for future in ended:
                done += 1
                line = "{case}, seed {seed}: {outcome}, {seconds:.0f} s".format(**future.result())
                print(f"[{version.label}, {done}/{len(missing)}] {line}", file=sys.stderr, flush=True)
    return done
