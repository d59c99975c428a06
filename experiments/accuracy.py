"""Tables 2 and 4 of Pires et al. (arXiv 2412.13731): error in Pf from Latin hypercubes, beside plain Monte Carlo.

Usage: python experiments/accuracy.py [N ...]
"""

import sys

import numpy as np
from studies import error, estimates, repeated, table

METHODS = {"glam": "GLaM", "spce": "SPCE", "mcs": "Monte Carlo"}
# The paper's median x 1000 and coefficient of variation in %, for GLaM and for SPCE.
PAPER = {
    "rs_stochastic": {
        500: [(2.447, 24.7), (2.389, 25.1)],
        1000: [(2.923, 19.4), (2.931, 24.3)],
        5000: [(3.000, 5.9), (3.069, 7.3)],
        10_000: [(3.045, 4.8), (3.114, 4.7)],
        50_000: [(3.144, 2.3), (3.123, 2.3)],
    },
    "beam": {
        500: [(0.7324, 55.4), (1.276, 24.3)],
        1000: [(0.7653, 30.3), (1.337, 15.5)],
        5000: [(0.8495, 22.6), (1.094, 9.8)],
        10_000: [(0.8887, 12.4), (1.059, 8.0)],
        50_000: [(0.9564, 5.4), (1.030, 4.4)],
    },
}


def seeds(n):
    return 200 if n <= 1000 else 50 if n <= 10_000 else 15


def cell(records, paper=None):
    pf = estimates(records)
    text = f"**{error(records):.1%}** ({1000 * np.median(pf):.2f}, {pf.std(ddof=1) / pf.mean():.1%})"
    if paper is None:
        return [text]
    ratio = paper[0] / 1000 / records[0]["exact"]
    return [text, f"{np.hypot(ratio - 1, ratio * paper[1] / 100):.1%} ({paper[0]:.2f}, {paper[1]}%)"]


if __name__ == "__main__":
    sizes = [int(n) for n in sys.argv[1:]] or list(PAPER["beam"])
    found = repeated([(name, m, n, seeds(n)) for n in sizes for name in PAPER for m in METHODS])
    for name, paper in PAPER.items():
        print(f"{name}: error (median x 1000, coefficient of variation)\n")
        rows = [
            [
                f"{n:,}",
                *(text for m, p in zip(METHODS, [*paper[n], None], strict=True) for text in cell(found[name, m, n], p)),
            ]
            for n in sizes
        ]
        table(["N", "GLaM", "GLaM, paper", "SPCE", "SPCE, paper", "Monte Carlo"], rows)
