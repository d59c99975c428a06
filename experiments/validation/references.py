"""The exact Pf and the model-free limit of each case, from NumPy and SciPy alone.

Usage: python -m experiments.validation.references [CASE ...]

The model-free limit is the least relative error of importance sampling with N runs, E[√(s(1 - s))] / (Pf √N), where
s(x) is the probability of failure given x.
"""

import json
import sys
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtri

from .cases import CASES

FILE = Path(__file__).with_name("references.json")


@dataclass(frozen=True)
class Reference:
    """Pf, and the model-free limit at one run, each with its standard error. ``digest`` is that of the case."""

    digest: str
    method: str
    pf: float
    pf_error: float
    unit_limit: float
    unit_limit_error: float

    def limit(self, runs):
        return self.unit_limit / runs**0.5


def weighted_points(shift, size, generator):
    """Scrambled Sobol points in normal space, with their weights under the standard normal density.

    A third each come from that density, from a wider one and from one centred on ``shift``. So no weight exceeds 3.
    """
    dimension = len(shift)
    parts = [(0, 1), (0, 1 + 3 / dimension), (shift, 1)]
    base = ndtri(stats.qmc.Sobol(dimension, bits=52, rng=generator).random(size))
    u = np.concatenate([centre + spread * base for centre, spread in parts])
    log_densities = [
        -(((u - centre) / spread) ** 2).sum(1) / 2 - dimension * np.log(spread) for centre, spread in parts
    ]
    return u, len(parts) * np.exp(log_densities[0] - logsumexp(log_densities, axis=0))


def by_quadrature(case, generator, size=2**16, scrambles=16):
    """Integrate the case's formula for s(x). The standard errors come from independent scrambles."""

    def conditional_pf(u):
        return case.conditional_pf(case.from_normal(u.clip(-8, 8)))

    u, weights = weighted_points(np.zeros(len(case.inputs)), size, generator)
    centre_of_failure = np.average(u, axis=0, weights=weights * conditional_pf(u))
    integrals = []
    for _ in range(scrambles):
        u, weights = weighted_points(centre_of_failure, size, generator)
        s = conditional_pf(u).clip(0, 1)
        integrals.append([np.mean(weights * s), np.mean(weights * np.sqrt(s * (1 - s)))])
    pfs, deviations = np.transpose(integrals)
    limits = deviations / pfs
    return Reference(case.digest, "quadrature", pfs.mean(), stats.sem(pfs), limits.mean(), stats.sem(limits))


def root_odds_of_safety(case, point, generator, most=2**16):
    """√((1 - s) / s) at one point, from as many replications as gave ten failures in a trial, up to ``most``."""

    def failures(count):
        return case.fails(np.tile(point, (count, 1)), generator).sum()

    count = 256
    while count < most and failures(count) < 10:
        count *= 4
    failed = failures(count)
    return np.sqrt((count - failed) / (failed + 0.75))  # 3/4 cancels the first-order bias of 1/√(a Poisson count)


def by_brute_force(case, generator, failures=10_000, replicated=1000, block=10_000):
    """Run the simulator until it has failed so often, and replicate it at some of the points where it did.

    Those points have the density s f / Pf, so the mean of √((1 - s) / s) over them is the limit at one run.
    """
    failed, runs = [], 0
    while len(failed) < failures:
        x = case.from_normal(generator.standard_normal((block, len(case.inputs))))
        failed.extend(x[case.fails(x, generator)])
        runs += block
    pf = len(failed) / runs
    odds = [root_odds_of_safety(case, point, generator) for point in failed[:replicated]]
    return Reference(case.digest, "brute force", pf, np.sqrt(pf * (1 - pf) / runs), np.mean(odds), stats.sem(odds))


def load(case):
    entry = json.loads(FILE.read_text()).get(case.name)
    if not entry or entry["digest"] != case.digest:
        raise ValueError(f"{case.name} is new or changed; run python -m experiments.validation.references {case.name}")
    return Reference(**entry)


def recompute(names):
    entries = json.loads(FILE.read_text()) if FILE.exists() else {}
    for name in names:
        case = CASES[name]
        found = (by_quadrature if case.conditional_pf else by_brute_force)(case, np.random.default_rng(0))
        entries[name] = {key: float(f"{v:.5g}") if isinstance(v, float) else v for key, v in asdict(found).items()}
        FILE.write_text(json.dumps({name: entries[name] for name in CASES if name in entries}, indent=2) + "\n")
        print(
            f"{name}, by {found.method}: Pf = {found.pf:.4e} ± {found.pf_error / found.pf:.2%}, "
            f"limit at 500 runs = {found.limit(500):.1%} ± {found.unit_limit_error / 500**0.5:.1%}",
            flush=True,
        )


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"unknown cases: {', '.join(sorted(unknown))}; choose from {', '.join(CASES)}")
    recompute(sys.argv[1:] or CASES)
