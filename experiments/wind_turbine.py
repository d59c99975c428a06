"""Pf of the wind turbine from random subsets of its table.

Usage: python experiments/wind_turbine.py TABLE.csv
"""

import sys
from pathlib import Path

import numpy as np
from studies import EMULATORS, estimates, repeated, table

if __name__ == "__main__":
    found = repeated(
        [(str(Path(sys.argv[1]).resolve()), emulator, n, 30) for n in (500, 1000) for emulator in EMULATORS]
    )
    rows = [
        [f"{n:,}", emulator, f"{np.median(pf):.4f}", f"{pf.std(ddof=1) / pf.mean():.0%}"]
        for (_, emulator, n), pf in zip(found, map(estimates, found.values()), strict=True)
    ]
    table(["Rows", "Emulator", "Median Pf", "Coefficient of variation"], rows)
