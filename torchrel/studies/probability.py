"""Pf from a fitted emulator, with an interval that includes the emulator's own uncertainty."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from torchrel import gaussian, streams
from torchrel.arguments import Natural, Positive, Probability, Real, checked
from torchrel.emulators.base import Emulator
from torchrel.emulators.calibration import Calibration
from torchrel.errors import InputError
from torchrel.estimators.expectation import Integral, expectation
from torchrel.estimators.monte_carlo import binomial_interval
from torchrel.problem import Failure
from torchrel.result import Result
from torchrel.studies.checks import Evidence, weigh

INTEGRATION_COV = 0.005
_DRAWS, _DRAW_POINTS = 300, 768


@dataclass(frozen=True)
class EmulatorDetails:
    """What lies behind a Pf from an emulator.

    Attributes:
        emulator: The fitted emulator, whose ``x`` and ``y`` are the runs.
        pf_draws: Pf under each draw of the whole model.
        emulator_name: Its class.
        choices: What its fit chose.
        integration_cov: The numerical error of the integral over the inputs, relative to Pf.
        curve: With ``thresholds``, the :class:`ExceedanceCurve`.
        level: With ``target_pf``, the :class:`FailureLevel`.
    """

    emulator: Emulator = field(repr=False)
    pf_draws: Tensor = field(repr=False)
    emulator_name: str
    choices: dict[str, Any]
    calibration: Calibration
    evidence: Evidence
    integration_cov: float
    curve: Any = None
    level: Any = None


@torch.no_grad()
def integrate(
    emulator: Emulator, failure: Failure, generator: torch.Generator, target_cov: float = INTEGRATION_COV
) -> Integral:
    """E[s(X)], with physical inputs as its points. A law that is a table of rows is simply averaged over."""
    inputs, rows = emulator.inputs, emulator.inputs.rows(emulator.device)
    if rows is None:
        found = expectation(
            lambda u: emulator(inputs.from_normal(u)), inputs.dim, failure, generator, target_cov
        )
        found = replace(found, points=inputs.from_normal(found.points))
    else:
        s = torch.cat([failure.probability(emulator(part), failure.threshold) for part in rows.split(2**16)])
        found = Integral(rows, torch.full_like(s, 1 / len(s)), s, 0.0)
    if found.s.isnan().any():
        point = found.points[found.s.isnan()][0].tolist()
        raise InputError(f"the emulator gives NaN at x = {point}; bound the inputs, or fit a simpler model")
    return found


def _pf_draws(emulator: Emulator, failure: Failure, integral: Integral, generator: torch.Generator) -> Tensor:
    """Pf under draws of the model, on shared points, scaled so that those points' own error cancels."""
    few = integral.thinned(_DRAW_POINTS, generator)
    law = emulator.draw(_DRAWS, seed=generator)(few.points)
    draws = failure.probability(law, failure.threshold).nan_to_num(1.0) @ few.weights
    return (draws * (integral.value / few.value if few.value > 0 else 1)).clamp(max=1)


def _interval(pf: float, draws: Tensor, error: float, confidence: float) -> tuple[float, float]:
    """An interval on the scale of the reliability index, where the draws are nearly normal.

    Each side takes the root mean square distance of the draws from the estimate on that side, so a
    rival model or a skew widens it. ``error`` is a further standard error of Pf.
    """
    scores = torch.special.ndtri(draws.clamp(1e-300, 1 - 1e-16))
    centre = torch.special.ndtri(draws.new_tensor(pf).clamp(1e-300, 1 - 1e-16))
    extra = error / gaussian.log_pdf(centre).exp()
    z = stats.norm.isf((1 - confidence) / 2)
    middle = scores.median()
    sides = torch.stack([(middle - scores.quantile(0.05)), scores.quantile(0.95) - middle]) / 1.645
    low, high = gaussian.cdf(centre + z * sides.hypot(extra) * sides.new_tensor([-1, 1])).tolist()
    return min(low, pf), max(high, pf)


@checked
def failure_probability(
    emulator: Emulator,
    *,
    below: Real | None = None,
    above: Real | None = None,
    confidence: Probability = 0.95,
    integration_cov: Positive = INTEGRATION_COV,
    seed: Natural | torch.Generator | None = None,
) -> Result:
    """Pf = E[s(X)] from a fitted emulator, on its device. No simulator is run.

    Args:
        below, above: The threshold, on the side that fails.
        integration_cov: The numerical error to allow in the integral, relative to Pf.
    """
    emulator.require_fitted()
    asked, generator, n = Failure.of(below, above), streams.generator(seed, emulator.device), len(emulator.y)
    failure = emulator.continuous(asked)
    with torch.no_grad():
        integral = integrate(emulator, failure, generator, integration_cov)
        pf, error = integral.value, integral.error
        draws = _pf_draws(emulator, failure, integral, generator)
        evidence, warnings, factors = weigh(emulator, failure, integral)
    if not error and len(integral.s) > 1:  # rows that stand for the inputs' law are a sample of it
        error = float(integral.s.std()) / math.sqrt(len(integral.s))
    low, high = _interval(pf, draws, error, confidence)
    low, high = min(low, pf * factors[0]), min(max(high, pf * factors[1]), 1.0)

    faults = []
    if not emulator.converged:
        faults.append(
            "The fit stopped short of a maximum of the likelihood. Look for outliers, or try another emulator."
        )
    if pf == 0:
        high = max(high, binomial_interval(evidence.failed_runs, n, confidence)[1])
        faults.append(
            "The emulator's law never reaches the threshold, which does not show that failure is impossible. The upper "
            "end of the interval is what the runs allow if they follow the inputs' law. Check the threshold, or use spce."
        )
    elif integral.error > max(4 * integration_cov, 0.02) * pf:
        faults.append(
            f"The integral over the inputs is uncertain by {integral.error / pf:.0%}, which the interval includes."
        )
    cov = math.hypot(float((draws / pf).std()), error / pf) if pf else math.inf
    return Result(
        method="emulate",
        pf=pf,
        ci=(low, high),
        confidence=confidence,
        cov=cov,
        n_evaluations=n,
        converged=not faults,
        warnings=(*faults, *warnings),
        history=({"n_evaluations": n, "pf": pf, "cov": cov},),
        details=EmulatorDetails(
            emulator,
            draws,
            type(emulator).__name__,
            emulator.choices,
            emulator.calibration(),
            evidence,
            integral.error / pf if pf else 0.0,
        ),
    )
