"""Pf as a function of the threshold, and its inverse."""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import accumulate
from typing import Annotated

import numpy as np
import torch
from pydantic import BeforeValidator, Field
from scipy.optimize import brentq
from scipy.special import ndtri

from torchrel import progress, streams
from torchrel.arguments import Natural, Probability, Real, checked
from torchrel.emulators.base import Emulator
from torchrel.errors import InputError
from torchrel.goals.emulator_details import ExceedanceCurve, FailureLevel
from torchrel.goals.probability import integrate, result_at
from torchrel.problem import Failure, Side
from torchrel.result import Result

Thresholds = Annotated[
    tuple[Real, ...],
    Field(min_length=1),
    BeforeValidator(lambda v: v.tolist() if hasattr(v, "tolist") else v),
]


def _results(emulator: Emulator, side: Side, confidence: float, seed: int) -> Callable[[float], Result]:
    """The result at any threshold, from the same random numbers."""
    emulator._require_fitted()
    return cache(lambda threshold: result_at(emulator, Failure(side, threshold), confidence, seed))


def _fixed(seed: streams.Seed, emulator: Emulator) -> int:
    return seed if isinstance(seed, int) else streams.spawn(streams.generator(seed, emulator.device))


@checked
def exceedance_curve(
    emulator: Emulator,
    thresholds: Thresholds,
    *,
    side: Side,
    confidence: Probability = 0.95,
    seed: Natural | torch.Generator | None = None,
) -> ExceedanceCurve:
    """Pf over thresholds, from one fitted emulator. ``side`` is where the response fails."""
    at = _results(emulator, side, confidence, _fixed(seed, emulator))
    rising = sorted(set(thresholds), reverse=side == "above")
    results = [at(threshold) for threshold in progress.track(rising, "Exceedance curve")]
    # Each point has its own small numerical error, which must not make the curve turn back.
    pf = dict(zip(rising, accumulate((result.pf for result in results), max), strict=True))
    bands = {
        t: (result.ci[0], max(result.ci[1], pf[t])) for t, result in zip(rising, results, strict=True) if result.ci
    }
    lower, upper = zip(*(bands[t] for t in thresholds), strict=True)
    return ExceedanceCurve(
        side,
        thresholds,
        tuple(pf[t] for t in thresholds),
        lower,
        upper,
        tuple(at(t).warnings for t in thresholds),
    )


def _crossing(
    probability: Callable[[float], float], target: float, start: float, step: float, tolerance: float
) -> float:
    """Where a probability that rises in the direction of ``step`` meets the target; infinite if it never does."""

    @cache
    def miss(threshold: float) -> float:
        gap = float(np.clip(ndtri(probability(threshold)), -40, 40) - ndtri(target))
        return 0.0 if abs(gap) < tolerance else gap

    step = -step if miss(start) > 0 else step
    for _ in range(16):
        if miss(start) * miss(start + step) <= 0:
            return float(brentq(miss, start, start + step, xtol=1e-4 * abs(step)))
        start, step = start + step, 3 * step
    return math.copysign(math.inf, step)


@checked
def failure_level(
    emulator: Emulator,
    target_pf: Probability,
    *,
    side: Side,
    confidence: Probability = 0.95,
    seed: Natural | torch.Generator | None = None,
) -> FailureLevel:
    """The threshold at which Pf equals ``target_pf``: a design load or a return level.

    For a count, it is the nearest whole count whose Pf does not exceed the target.
    """
    fixed, sign = _fixed(seed, emulator), Failure(side, 0).sign
    at, step = _results(emulator, side, confidence, fixed), sign * float(emulator.y.std())

    def pf(threshold: float) -> float:
        return integrate(emulator, Failure(side, threshold), streams.generator(fixed, emulator.device)).value

    def end(which: int, threshold: float) -> float:
        return (at(threshold).ci or (0.0, 1.0))[which]

    edge = _crossing(pf, target_pf, float(emulator.y.median()), step, 5e-4)
    if math.isinf(edge):
        raise InputError(f"no threshold gives Pf = {target_pf:g} under this emulator; ask for a less extreme one")
    threshold = emulator._discrete(Failure(side, edge)).threshold
    ends = [_crossing(partial(end, which), target_pf, threshold, step / 4, 5e-3) for which in (0, 1)]
    return FailureLevel(
        side, target_pf, threshold, (min(*ends, threshold), max(*ends, threshold)), at(threshold).warnings
    )
