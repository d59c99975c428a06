"""Pf from a fitted emulator, with an interval that includes the emulator's own uncertainty."""

import math

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchrel import streams
from torchrel.diagnostics import Diagnostic
from torchrel.distributions.latent_chaos import roughly
from torchrel.emulators.base import Emulator
from torchrel.estimators.expectation import REPLICATES, Integral
from torchrel.estimators.intervals import binomial_interval, widening
from torchrel.goals import checks
from torchrel.goals.emulator_details import EmulatorDetails
from torchrel.goals.model_free import model_free
from torchrel.goals.recalibration import recalibrated
from torchrel.goals.trust import Answer, reconciled
from torchrel.inputs.joint import Inputs
from torchrel.inputs.marginal import Constant
from torchrel.learning.integrals import INTEGRATION_COV, integrate
from torchrel.problem import Failure, Question
from torchrel.result import Result
from torchrel.transfers import constant, read

DRAFT_EFFORT = 0.3  # the share of the draws and of their points, where an estimate only steers
_MARKS = (0.05, 0.5, 0.95)  # the quantiles that describe a spread
_DRAWS, _DRAW_POINTS = 300, 768
_DESCRIBED_POINTS = 2**14  # that say which inputs matter and where failures lie, to about 1%
_ORDINARY_BIAS = 0.1  # in the reliability index: an offset of the draws' median up to this always counts in full


@roughly()
def _pf_draws(
    emulator: Emulator, failure: Failure, integral: Integral, at_runs: Tensor, generator: torch.Generator, effort: float
) -> Tensor:
    """Pf under draws of the model, on shared points, scaled so that those points' own error cancels."""
    few = integral.thinned(round(effort * _DRAW_POINTS), generator)
    distribution = emulator.draw(round(effort * _DRAWS), seed=generator)(few.points)
    s = failure.probability(distribution, failure.threshold).nan_to_num(1.0).clamp(0, 1)  # a sum can round past 1
    draws = recalibrated(s, few.s, at_runs, failure.sign * emulator.held_out_scores, generator) @ few.weights
    return (draws * (integral.value / few.value if few.value > 0 else 1)).clamp(max=1)


def _interval(pf: float, quantiles: list[float], error: float, confidence: float) -> tuple[float, float]:
    """An interval on the scale of the reliability index, where the draws are nearly normal.

    Each side takes its width from the draws on that side, plus the offset of their median from the
    estimate, which is a sign of bias. ``quantiles`` are the draws' own, and ``error`` is a further standard
    error of Pf.
    """
    scores, z = stats.norm.ppf(np.clip([pf, *quantiles], 1e-300, 1 - 1e-16)), stats.norm.isf((1 - confidence) / 2)
    extra = error / stats.norm.pdf(scores[0])

    def end(scores: np.ndarray, side: int) -> float:
        centre, middle, far = scores[0], scores[2], scores[2 + side]
        # A median far to the other side comes from a long tail there, which says little of this side.
        middle = side * max(side * middle, side * centre - max(side * (far - centre) / 2, _ORDINARY_BIAS))
        return float(
            stats.norm.cdf(
                centre + side * (z * math.hypot(max(side * (far - middle), 0) / 1.645, extra) + abs(middle - centre))
            )
        )

    # Models whose support ends short of the threshold give zeros, which say nothing of the upper side.
    return min(end(scores, -1), pf), max(end(scores.clip(min=scores.max() - 3), 1), pf)


def _importance(inputs: Inputs, integral: Integral) -> dict[str, float]:
    """From how far failure moves the mean and the variance of each input's normal score."""
    scores = inputs._scores(integral.points).nan_to_num(0).clamp(-38, 38)

    def moments(weights: Tensor) -> Tensor:
        mean, square = weights / weights.sum() @ torch.stack([scores, scores.square()])
        return torch.stack([mean, square - mean.square()])

    usual = moments(integral.weights) if inputs.is_table else scores.new_tensor([[0.0], [1.0]])
    if not inputs.is_table and any(inputs[name].is_discrete for name in inputs):  # their scores vary by less than 1
        plain = inputs._scores(inputs.sample(4096, design="sobol", seed=0, device=scores.device))
        usual = torch.stack([plain.mean(0), plain.var(0)])
    shift, stretch = moments(integral.weights * integral.s) - usual
    effects = shift.square() + stretch.abs()
    names = [name for name in inputs if not isinstance(inputs[name], Constant)]
    shares = zip(names, (effects / effects.sum()).nan_to_num(0).tolist(), strict=True)
    return dict(sorted(shares, key=lambda pair: -pair[1]))


def _governing(inputs: Inputs, integral: Integral) -> dict[str, tuple[float, ...]]:
    """Each random input's 5%, 50% and 95% quantiles among the runs that fail."""
    values, order = integral.points[:, inputs._random].T.sort()
    shares = (integral.weights * integral.s)[order].cumsum(1)
    ranks = torch.searchsorted(shares, shares[:, -1:] * constant(_MARKS, shares.device))
    quantiles = values.gather(1, ranks.clamp(max=values.shape[1] - 1)).tolist()
    return {inputs.names[j]: tuple(row) for j, row in zip(inputs._random, quantiles, strict=True)}


def result_at(
    emulator: Emulator, asked: Failure, confidence: float, seed: streams.Seed, integration_cov: float = INTEGRATION_COV
) -> Result:
    generator, failure = streams.generator(seed, emulator.device), emulator._continuous(asked)
    integral = integrate(emulator, failure, generator, integration_cov)
    return result_from(emulator, failure, integral, confidence, generator, integration_cov)


@torch.no_grad()
def result_from(
    emulator: Emulator,
    failure: Failure,
    integral: Integral,
    confidence: float,
    generator: torch.Generator,
    integration_cov: float,
    effort: float = 1.0,
) -> Result:
    """The interval and the checks around an integral. ``effort`` scales the number of draws and of their points."""
    n = len(emulator.y)
    at_runs = checks.at_runs(emulator, failure)
    pf, draws = integral.value, _pf_draws(emulator, failure, integral, at_runs, generator, effort)
    scatter, *quantiles = read((draws / pf).std(), *draws.quantile(constant(_MARKS, draws.device)))
    evidence, extrapolation, misfit = checks.weigh(emulator, failure, integral, at_runs)
    error = integral.error * widening(REPLICATES - 1, confidence)
    if emulator.inputs.is_table:  # rows that stand for the inputs' distribution are a sample of it
        error = float(integral.s.std(correction=0)) / math.sqrt(len(integral.s))
    low, high = _interval(pf, quantiles, error, confidence)
    free = None
    if len(emulator._weights):
        free = model_free(
            pf,
            emulator._weights,
            failure.occurs(emulator.y),
            at_runs,
            confidence,
            streams.generator(0, emulator.device),
        )
        if emulator._weights.min() == emulator._weights.max():
            # The runs are a sample of the inputs, so their count rules out what the wildest draws suggest.
            high = min(high, max(binomial_interval(evidence.failed_runs, n, 1 - (1 - confidence) / 50)[1], 2 * pf))
    answer = reconciled(Answer(pf, (low, high)), evidence, n, misfit, free, confidence)
    (low, high), is_fallback = answer.ci, answer.pf != pf

    faults = []
    if not emulator.converged:
        faults.append(Diagnostic.of("unfinished_fit", f"{emulator._fault}"))
    if answer.pf == 0:
        high = max(high, binomial_interval(evidence.failed_runs, n, confidence)[1])
        faults.append(
            Diagnostic.of(
                "no_failure_found",
                "the emulator's distribution ends short of the threshold, which does not make failure impossible. "
                "The interval is what the runs allow if they follow the inputs' distribution. "
                "Check the threshold and its side.",
            )
        )
    elif not is_fallback and integral.error > max(4 * integration_cov, 0.02) * pf:
        faults.append(
            Diagnostic.of(
                "unfinished_integral", f"its error is {integral.error / pf:.0%} of Pf, which the interval includes."
            )
        )
    cov = math.hypot(scatter, error / pf) if pf else math.inf
    if free and is_fallback:
        cov, faults, extrapolation = free.cov, [], []
    described = integral.thinned(_DESCRIBED_POINTS, streams.generator(0, emulator.device)) if effort == 1 else None
    details = EmulatorDetails(
        emulator=emulator,
        pf_draws=draws,
        emulator_name=type(emulator).__name__,
        choices=emulator.choices,
        calibration=emulator.calibration(),
        evidence=evidence,
        integration_cov=integral.error / pf if pf else 0.0,
        importance=_importance(emulator.inputs, described) if described else {},
        model_free=free,
        governing=_governing(emulator.inputs, described) if described and pf else {},
        noise_share=integral.noise_share,
    )
    return Result(
        method="emulate",
        pf=answer.pf,
        ci=(low, high),
        confidence=confidence,
        cov=cov,
        n_evaluations=n,
        converged=not faults,
        warnings=(*faults, *answer.warnings, *extrapolation),
        trust=answer.trust,
        history=({"n_evaluations": n, "pf": answer.pf, "cov": cov},),
        details=details,
        question=Question(emulator.inputs, (emulator._discrete(failure),)),
    )
