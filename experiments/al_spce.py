"""Tables 2, 4 and 5 of Pires et al. (arXiv 2507.04553): AL-SPCE as published, a static design, and Monte Carlo.

Usage: python experiments/al_spce.py [rs_stochastic] [sir] [WIND_TABLE.csv]
"""

import sys
from pathlib import Path

import numpy as np
from studies import at, estimates, repeated, table

# The paper's first design and highest degree; then its median x 1000 and CoV in % for AL-SPCE, by the number of runs.
PAPER = {
    "rs_stochastic": (
        20,
        4,
        {50: (3.193, 16.7), 100: (3.254, 14.4), 250: (3.205, 8.4), 500: (3.220, 4.6), 1000: (3.210, 1.2)},
    ),
    "sir": (
        100,
        5,
        {250: (0.640, 11.1), 500: (0.675, 8.6), 1000: (0.669, 7.9), 1500: (0.680, 8.0), 2000: (0.654, 7.6)},
    ),
    "wind": (20, 4, {100: (12.85, 42.4), 250: (10.40, 36.5), 500: (10.07, 29.1), 1000: (10.14, 10.6)}),
}


def cell(records):
    pf = estimates(records)
    return f"{1000 * np.median(pf):.3g}, {pf.std(ddof=1) / pf.mean():.1%}" if pf.any() else "0"


if __name__ == "__main__":
    for name in sys.argv[1:] or ["rs_stochastic", "sir"]:
        first, degree, paper = PAPER.get(name, PAPER["wind"])
        name, last = name if name in PAPER else str(Path(name).resolve()), max(paper)
        published = f"spce active published n={first} degree={degree}"
        others = ["spce", "mcs"] if name in PAPER else ["spce"]
        seeds = 5 if name == "sir" else 15  # the paper has 15 throughout; a SIR study takes minutes
        found = repeated([(name, published, last, seeds), *((name, m, n, seeds) for n in paper for m in others)])
        runs = found[name, published, last]
        print(
            f"{Path(name).name}: median x 1000, CoV. One study took {np.median([r['seconds'] for r in runs]):.0f} s\n"
        )
        rows = [
            [f"{n:,}", cell(at(runs, n)), f"{median:.3g}, {cov}%", *(cell(found[name, m, n]) for m in others)]
            for n, (median, cov) in paper.items()
        ]
        table(["N", "AL-SPCE", "AL-SPCE, paper", "Static SPCE", "Monte Carlo"][: len(rows[0])], rows)
