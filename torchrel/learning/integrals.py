"""A model's response, integrated over the inputs: Pf at a threshold, and the threshold at a Pf."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from torchrel import chunks, streams
from torchrel.distributions.latent_chaos import roughly
from torchrel.distributions.scalar import ScalarDistribution
from torchrel.emulators.base import Emulator
from torchrel.emulators.responses import worst_ordinary
from torchrel.errors import InputError
from torchrel.estimators.expectation import Integral, expectation, weighted_points
from torchrel.estimators.quantiles import level_on, located_level, spread_of, without_noise
from torchrel.inputs.joint import Inputs
from torchrel.problem import Failure
from torchrel.surrogates.base import Surrogate

INTEGRATION_COV, DRAFT_COV = 0.005, 0.02  # the numerical error allowed in Pf: in a result, and where it only steers
_POINTS, _POINTS_FOR_MEAN = 2**11, 2**14  # a response without noise has a step for its s, which takes more


@torch.no_grad()
def over_inputs(
    distribution_at: Callable[[Tensor], ScalarDistribution],
    inputs: Inputs,
    failure: Failure,
    generator: torch.Generator,
    target_cov: float,
) -> Integral:
    """E[s(X)], with physical inputs as its points. A distribution that is a table of rows is simply averaged over."""
    if not inputs.is_table:
        found = expectation(
            lambda u: distribution_at(inputs.from_normal(u)), inputs.dim, failure, generator, target_cov
        )
        found = replace(found, points=inputs.from_normal(found.points))
    else:
        rows = inputs.rows().to(generator.device)
        parts = chunks.split(rows, 2**16)
        s = torch.cat([failure.probability(distribution_at(part), failure.threshold) for part in parts])
        found = Integral(rows, torch.full_like(s, 1 / len(s)), s, 0.0)
    if math.isnan(found.value):
        point = found.points[found.s.isnan()][0].tolist()
        raise InputError(f"the emulator gives NaN at x = {point}; bound the inputs, or fit a simpler model")
    return found


def integrate(
    emulator: Emulator, failure: Failure, generator: torch.Generator, target_cov: float = INTEGRATION_COV
) -> Integral:
    return over_inputs(emulator, emulator.inputs, failure, generator, target_cov)


def importance_points(emulator: Emulator, failure: Failure, n: int, generator: torch.Generator) -> Integral:
    """At least ``n`` weighted physical inputs that stand for their distribution, and are dense near failure."""
    inputs = emulator.inputs
    if inputs.is_table:
        return integrate(emulator, failure, generator)
    found = weighted_points(lambda u: emulator(inputs.from_normal(u)), inputs.dim, failure, n, generator)
    return replace(found, points=inputs.from_normal(found.points))


@torch.no_grad()
def level_of(
    emulator: Emulator, failure: Failure, pf: float, generator: torch.Generator, integration_cov: float | None = None
) -> tuple[Failure, Integral]:
    """The cut in the continuous distribution that has probability ``pf``, and the integral there.

    Args:
        failure: Its threshold is a guess, or NaN.
        integration_cov: The numerical error to allow in Pf. Without one, a few thousand points must do.
    """
    guess = worst_ordinary(emulator.y, failure) if math.isnan(failure.threshold) else failure
    step = spread_of(emulator.y)
    with roughly():
        found = located_level(lambda f: importance_points(emulator, f, _POINTS, generator), emulator, guess, pf, step)
    if integration_cov is None:
        return found[0], replace(found[1], error=0.0)
    with roughly() if integration_cov >= DRAFT_COV else nullcontext():
        return located_level(lambda f: integrate(emulator, f, generator, integration_cov), emulator, found[0], pf, step)


@torch.no_grad()
def levels_of_mean(model: Surrogate, failure: Failure, targets: Sequence[float]) -> list[float]:
    """The thresholds at which a surrogate's mean has these Pf, all on points that are dense near the first.

    The random numbers are the same at every call, so that the levels differ only as the model and the targets do.
    """
    inputs, step, generator = model.inputs, spread_of(model.y), streams.generator(0, model.device)

    def distribution_at(u: Tensor) -> ScalarDistribution:
        return without_noise(model(inputs.from_normal(u.clamp(-8, 8))), step)

    def near_failure(event: Failure) -> Integral:
        return weighted_points(distribution_at, inputs.dim, event, _POINTS_FOR_MEAN, generator)

    guess = worst_ordinary(model.y, failure) if math.isnan(failure.threshold) else failure
    found, points = located_level(near_failure, distribution_at, guess, targets[0], step)
    distribution = distribution_at(points.points)
    return [found.threshold, *(level_on(distribution, points.weights, found, pf, step) for pf in targets[1:])]
