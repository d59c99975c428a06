"""Active learning with the defaults.

Usage: python experiments/active.py PART ...

accuracy   error in Pf against the number of runs
intervals  coverage with a budget of 250 runs
stopping   coverage at the moment when target_cov ends the study
scores     the three scores side by side
importance the last stage, on the simulator itself
"""

import sys

import numpy as np
from intervals import row
from studies import error, estimates, repeated, table

ACTIVE, COVERAGE = "spce active", ["Error", "Covers", "Width", "Silent misses"]


def median(records, key):
    return f"{np.median([record[key] for record in records]):.0f}"


def accuracy():
    sizes = {"rs_stochastic": (50, 100, 250, 500, 1000), "sir": (250, 500, 1000, 2000)}
    found = repeated([(name, ACTIVE, n, 50 if n <= 250 else 15) for name in sizes for n in sizes[name]])
    rows = [
        [name, f"{n:,}", f"{error(r):.1%}", f"{np.mean(estimates(r)) / r[0]['exact'] - 1:+.1%}", median(r, "seconds")]
        for (name, _, n), r in found.items()
    ]
    table(["Problem", "Runs", "Error", "Bias", "Seconds"], rows)


def intervals():
    names = ["sir", "rs_stochastic", "beam", "skewed", "heavy", "bimodal", "hidden_region", "rare"]
    found = repeated([(name, ACTIVE, 250, 50) for name in names])
    table(["Problem", "Pf", *COVERAGE], [[key[0], f"{r[0]['exact']:.1e}", *row(r)] for key, r in found.items()])


def stopping():
    targets = {"rs_stochastic": 0.1, "kink": 0.1, "two_regions": 0.15, "sir": 0.2}
    found = repeated([(name, f"{ACTIVE} target_cov={cov}", 1000, 50) for name, cov in targets.items()])
    rows = [
        [name, targets[name], median(r, "n_evaluations"), f"{np.mean([x['converged'] for x in r]):.0%}", *row(r)]
        for (name, *_), r in found.items()
    ]
    table(["Problem", "target_cov", "Median runs", "Reached", *COVERAGE], rows)


def scores():
    names = ["rs_stochastic", "sir"]
    methods = {"doubt": ACTIVE} | {score: f"{ACTIVE} score={score}" for score in ("variance", "reduction")}
    found = repeated([(name, method, 250, 8) for name in names for method in methods.values()])
    cells = {key: f"{error(r):.0%}, {median(r, 'seconds')} s" for key, r in found.items()}
    table(["Problem", *methods], [[name, *(cells[name, method, 250] for method in methods.values())] for name in names])


def importance():
    found = repeated([(name, "glam active importance=900", 1000, 50) for name in ("rs_stochastic", "sir", "heavy")])
    rows = [
        [
            key[0],
            f"{np.mean(estimates(r)) / r[0]['exact'] - 1:+.1%}",
            *row(r),
            f"{np.mean([x['converged'] for x in r]):.0%}",
        ]
        for key, r in found.items()
    ]
    table(["Problem", "Bias", *COVERAGE, "Estimates agree"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:]:
        {f.__name__: f for f in (accuracy, intervals, stopping, scores, importance)}[part]()
