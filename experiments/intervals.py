"""How often the 95% interval holds the exact Pf, and how wide it is against the real scatter.

Usage: python experiments/intervals.py [N [PROBLEM ...]]
"""

import sys

import misfits
import numpy as np
from scipy.special import ndtri
from studies import EMULATORS, error, estimates, repeated, table


def row(records):
    """Width is the mean half-width over 1.96 times the root mean square error, both in the reliability index."""
    exact, (low, high) = records[0]["exact"], np.array([record["ci"] for record in records]).T
    pf, index_low, index_high = ndtri(np.maximum([estimates(records), low, high], exact / 1000))
    width = np.mean(index_high - index_low) / 2 / 1.96 / np.sqrt(np.mean((pf - ndtri(exact)) ** 2))
    covered = (low <= exact) & (exact <= high)
    silent = ~covered & np.array([not record["warnings"] for record in records])
    return [f"{error(records):.0%}", f"{covered.mean():.0%}", f"{width:.2f}", f"{silent.mean():.0%}"]


if __name__ == "__main__":
    n = int(sys.argv[1]) if sys.argv[1:] else 1000
    names = sys.argv[2:] or ["rs_stochastic", "beam", "x_sin_x", "sir", *misfits.CASES]
    found = repeated([(name, emulator, n, 50) for name in names for emulator in EMULATORS])
    header = [
        "Problem",
        *(f"{name} {what}" for name in ("GLaM", "SPCE") for what in ("error", "covers", "width", "silent misses")),
    ]
    table(header, [[name, *row(found[name, "glam", n]), *row(found[name, "spce", n])] for name in names])
