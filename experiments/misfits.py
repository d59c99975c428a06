"""Simulators that no emulator fits exactly. Each is y = m(x) + s(x) e with a known noise law, so Pf is known."""

from functools import cache

import numpy as np
from scipy import stats

import torchrel as tr


class TwoModes:
    """Normal noise about -1 (65% of runs) or about 1.6."""

    def rvs(self, size, random_state):
        return np.where(random_state.random(size) < 0.65, -1.0, 1.6) + 0.5 * random_state.standard_normal(size)

    def sf(self, e):
        return 0.65 * stats.norm.sf(e, -1.0, 0.5) + 0.35 * stats.norm.sf(e, 1.6, 0.5)


NORMAL, UNIT = tr.Normal(mean=0, std=1), tr.Uniform(lower=0, upper=1)
LOAD = tr.Gumbel(mean=10, std=2)

# name: (marginals, mean, scale, noise, threshold above which a run fails)
CASES = {
    "skewed": (
        [NORMAL, UNIT],
        lambda a, b: np.exp(0.4 * a) + np.sin(3 * b),
        lambda a, b: 0.1 + 0.15 * b,
        stats.gamma(3),
        5.0,
    ),
    "heavy": ([NORMAL, NORMAL], lambda a, b: a + 0.8 * np.tanh(b), lambda a, b: 0.4 + 0 * a, stats.t(4), 3.6),
    "bimodal": (
        [UNIT, NORMAL],
        lambda a, b: 2 * a**1.5 + 0.7 * b,
        lambda a, b: 0.5 + 0.3 * a,
        TwoModes(),
        4.3,
    ),
    "kink": (
        [NORMAL, NORMAL],
        lambda a, b: a + np.maximum(a - 0.8, 0) + 0.5 * b,
        lambda a, b: 0.5 + 0 * a,
        stats.norm(),
        4.6,
    ),
    "saturating": (
        [LOAD, UNIT, NORMAL],
        lambda a, b, c: 8 * np.tanh(a / 12) * (1 + 0.2 * b) + 0.2 * c,
        lambda a, b, c: 0.025 * a,
        stats.gumbel_r(),
        9.0,
    ),
    "ten_inputs": (
        [NORMAL] * 10,
        lambda *x: np.sqrt(4 + (3 + sum(v / (k + 1) for k, v in enumerate(x))) ** 2),
        lambda *x: 0.4 * np.exp(0.15 * x[1]),
        stats.logistic(scale=0.6),
        7.0,
    ),
    "two_regions": (
        [NORMAL, NORMAL],
        lambda a, b: np.sqrt(1 + a * a) + 0.2 * b,
        lambda a, b: 0.3 + 0 * a,
        stats.norm(),
        3.3,
    ),
}
# No Latin hypercube of a size that can be paid for comes near these failures.
FAR = {
    "rare": (
        [NORMAL, NORMAL],
        lambda a, b: np.exp(0.3 * a) + 0.3 * np.sin(b),
        lambda a, b: 0.2 + 0 * a,
        stats.norm(),
        4.45,
    ),
    "hidden_region": (
        [NORMAL, NORMAL],
        lambda a, b: np.maximum(a, -3 * b - 6),
        lambda a, b: 0.3 + 0 * a,
        stats.norm(),
        3.1,
    ),
}
# For contrast, one that a plane with normal noise fits exactly.
PLAIN = {"linear": ([NORMAL, NORMAL], lambda a, b: a + 0.5 * b, lambda a, b: 0.5 + 0 * a, stats.norm(), 3.4)}


@cache
def problem(name):
    marginals, mean, scale, noise, threshold = (CASES | FAR | PLAIN)[name]
    inputs = tr.Inputs({f"x{k}": law for k, law in enumerate(marginals)})

    def simulate(x, generator):
        return mean(*x.T) + scale(*x.T) * noise.rvs(size=len(x), random_state=generator)

    u, width = inputs.to_normal(inputs.sample(2**20, design="sobol", seed=0)), 2.0 if name in FAR else 1.0
    x, weights = inputs.from_normal(width * u).numpy().T, (width * ((1 - width**2) * u**2 / 2).exp()).prod(1).numpy()
    exact = float((weights * noise.sf((threshold - mean(*x)) / scale(*x))).mean())
    return tr.Problem(inputs, tr.Simulator(simulate, takes="array"), above=threshold, exact_pf=exact)


# name: (mean response of two standard normal inputs, noise variance, the Pf of that mean at or below 0)
NOISY = {f"R-S, variance {v}": ("3 + 0.8 * a - 0.6 * b", v, stats.norm.cdf(-3)) for v in (0, 0.25, 0.5, 1)}
NOISY["four branches, variance 0.1"] = (
    "min(3 + (a - b)**2 / 10 - abs(a + b) / sqrt(2), 6 / sqrt(2) - abs(a - b))",
    0.1,
    4.4574e-3,
)
NOISY["parabola, variance 0.25"] = ("2.5 - (a + b) / sqrt(2) + (a - b)**2 / 10", 0.25, 4.2073e-3)


def noisy(name):
    (mean, variance, exact), inputs = NOISY[name], tr.Inputs({"a": NORMAL, "b": NORMAL})
    model = tr.Formula(f"{mean} + sqrt({variance}) * e", inputs, tr.Inputs({"e": NORMAL}))
    return tr.Problem(inputs, model, below=0, exact_pf=exact)


# name: (standard normal inputs, the response with noises e and m, the threshold above which it fails)
DEEP = {
    "switching": (2, "0.5 * x0 + 0.25 * e + (m < 1.5 * x1 - 1.5) * (2 + tanh(x0))", 4.0),
    "thirty_inputs": (30, f"abs(({' + '.join(f'x{k}' for k in range(30))}) / sqrt(30)) + 0.3 * x0 + 0.25 * e", 3.2),
    "few_of_twenty": (20, "x0 + 0.5 * x1 * x2 + sin(2 * x3) + (0.3 + 0.15 * tanh(x4)) * e", 3.8),
}


@cache
def deep(name):
    """The exact Pf is from 2e7 runs, to 0.4%."""
    count, text, threshold = DEEP[name]
    inputs = tr.Inputs({f"x{k}": NORMAL for k in range(count)})
    found = tr.Problem(inputs, tr.Formula(text, inputs, tr.Inputs({"e": NORMAL, "m": NORMAL})), above=threshold)
    found.exact_pf = tr.mcs(found, n=2 * 10**7, seed=0).pf
    return found
