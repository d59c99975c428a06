"""Monte Carlo on the simulator itself: single-loop, double-loop and per trajectory."""

import math
from dataclasses import dataclass
from typing import Literal

from scipy import stats
from torch import Tensor

from torchrel import progress, streams
from torchrel.arguments import Count, Device, Natural, Probability, checked, resolve_device
from torchrel.errors import InputError
from torchrel.problem import Problem
from torchrel.result import Result
from torchrel.simulators.function import Simulator, validated

_BATCH = 2**16


@dataclass(frozen=True)
class MonteCarloDetails:
    """``effective_n`` is the number of independent runs that would give the same variance."""

    estimator: Literal["single_loop", "double_loop", "trajectories"]
    n_failures: int
    effective_n: float


def binomial_interval(count: float, n: float, confidence: float) -> tuple[float, float]:
    """The exact interval of Clopper and Pearson."""
    tail = (1 - confidence) / 2
    low = stats.beta.ppf(tail, count, n - count + 1) if count > 0 else 0.0
    return float(low), float(stats.beta.isf(tail, count + 1, n - count)) if count < n else 1.0


def _effective_n(groups: int, size: int, failures: float, squares: float, confidence: float) -> float:
    """Korn and Graubard's sample size for grouped runs. With no scatter to go by, a group counts once."""
    pf = failures / (groups * size)
    if size == 1 or groups == 1 or pf in (0, 1):
        return float(groups)
    variance = max(squares / size**2 - groups * pf**2, 1e-300) / (groups * (groups - 1))
    # The scatter is known only from the groups that carry the failures.
    freedom = max(min(groups - 1, failures**2 / squares), 1)
    level = (1 + confidence) / 2
    shrink = (stats.norm.ppf(level) / stats.t.ppf(level, freedom)) ** 2
    return float(min(max(pf * (1 - pf) / variance * shrink, groups), groups * size))


@checked
def mcs(
    problem: Problem,
    *,
    n: Count = 100_000,
    replications: Count = 1,
    trajectories: Count | None = None,
    confidence: Probability = 0.95,
    seed: Natural | None = None,
    device: Device = None,
) -> Result:
    """Crude Monte Carlo: the share of runs that fail.

    For a given number of runs, the single loop (the default) has the least variance.

    Args:
        n: The number of input points.
        replications: Double loop: run each point this many times.
        trajectories: Freeze the simulator's randomness this many times, with ``n`` new points for each.
    """
    simulator, inputs = problem.model, problem.inputs
    if not isinstance(simulator, Simulator):
        raise InputError("mcs needs a simulator to run; for a table, use emulate")
    if trajectories is not None and (replications > 1 or trajectories < 2):
        raise InputError("give either replications, or two or more trajectories")
    generator = streams.generator(seed, resolve_device(device))

    def failures_by_group(points: int) -> Tensor:
        x = inputs.sample(points, seed=generator).repeat_interleave(replications, 0)
        y = simulator.trajectory(x, generator) if trajectories else simulator(x, generator)
        return problem.failure.occurs(validated(y.detach(), x, inputs.names)).view(-1, size).sum(1).double()

    size, step = n if trajectories else replications, max(1, _BATCH // replications)
    batches = [n] * trajectories if trajectories else [min(step, n - start) for start in range(0, n, step)]
    groups, failures, squares, history = 0, 0.0, 0.0, []
    for points in progress.track(batches, "Simulating"):
        counts = failures_by_group(points)
        groups, failures, squares = (
            groups + len(counts),
            failures + float(counts.sum()),
            squares + float(counts @ counts),
        )
        pf, effective = failures / (groups * size), _effective_n(groups, size, failures, squares, confidence)
        cov = math.sqrt((1 - pf) / (pf * effective)) if failures else math.inf
        history.append({"n_evaluations": groups * size, "pf": pf, "cov": cov})

    warnings = []
    if not failures:
        warnings.append("No run failed, so the interval's upper end is all that is known. Raise n, or use emulate.")
    elif size > 1 and failures**2 / squares < min(30, groups / 2):
        warnings.append("A few groups of runs hold most failures, so the interval is rough. Use more, smaller groups.")
    return Result(
        method="mcs",
        pf=pf,
        ci=binomial_interval(pf * effective, effective, confidence),
        confidence=confidence,
        cov=cov,
        n_evaluations=groups * size,
        converged=True,
        warnings=tuple(warnings),
        history=tuple(history),
        details=MonteCarloDetails(
            "trajectories" if trajectories else "double_loop" if size > 1 else "single_loop",
            int(failures),
            effective,
        ),
    )
