"""The failure probability of the deterministic model behind a noisy one (Pires et al., hal-04726075)."""

from dataclasses import dataclass, replace

import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Normal

from torchrel import streams
from torchrel.arguments import Count, Device, Natural, Positive, Probability, checked
from torchrel.diagnostics import Diagnostic
from torchrel.distributions.adapted import Adapted
from torchrel.distributions.law import Law
from torchrel.emulators.calibration import ALARM
from torchrel.errors import InputError
from torchrel.estimators.expectation import expectation
from torchrel.inputs.designs import Design
from torchrel.problem import Failure, Problem, Question
from torchrel.result import Result
from torchrel.simulators.table import Table
from torchrel.studies.active import exploration
from torchrel.studies.emulate import placed, table_rows
from torchrel.studies.invalid import with_skipped
from torchrel.studies.surrogate.akmcs import with_lost_runs
from torchrel.studies.surrogate.ledger import Ledger, opened
from torchrel.studies.surrogate.picking import picked
from torchrel.studies.surrogate.survey import FAILS, Belief, Candidates, survey
from torchrel.studies.surrogate.verdict import COPIES, SurrogateDetails, reach, step, verdict
from torchrel.surrogates.kriging import Kriging
from torchrel.surrogates.pce import PCE
from torchrel.surrogates.registry import NOISY

Model = Kriging | PCE
_FEW = 3  # runs in the failure region, below which Pf rests on the surrogate's form


@dataclass(frozen=True)
class DenoiseDetails(SurrogateDetails):
    """Also what the noise does.

    Attributes:
        noisy_pf: Pf with the noise left in, taken as normal and the same everywhere.
        noise_std: Its standard deviation.
    """

    noisy_pf: float
    noise_std: float


def _checked(model: Model, failure: Failure) -> tuple[float, list[Diagnostic]]:
    """A factor on the surrogate's deviation, and warnings, from the runs nearest to failure."""
    predicted, factor, warnings = model(model.x), 1.0, []
    count = min(max(20, len(predicted) // 10), len(predicted))
    near = (predicted - failure.threshold).abs().topk(count, largest=False).indices
    residuals = (model.y - predicted)[near] / (model.noise_std + 1e-6 * model._unit)
    size, shift = float(residuals.square().mean()), float(residuals.mean())
    is_uneven = size > max(1.5, stats.chi2.isf(ALARM, count) / count)
    if is_uneven or abs(shift) * count**0.5 > stats.norm.isf(ALARM / 2):
        factor = max(size**0.5, abs(shift) * count**0.5 / 2, 1.0)
        warnings.append(
            Diagnostic.of(
                "uneven_noise",
                f"near failure, runs miss the surrogate by {size**0.5:.1f} times the noise level and by "
                f"{shift:+.1f} on average. The interval is widened, and the noisy Pf is unreliable. Compare with emulate.",
            )
        )
    if (beyond := min(int(failure.occurs(predicted).sum()), int((~failure.occurs(predicted)).sum()))) < _FEW:
        warnings.append(
            Diagnostic.of(
                "extrapolation",
                f"{beyond} of the runs lie beyond the limit state, so Pf rests on the surrogate's form. "
                "Add runs there, as a budget does.",
            )
        )
    return factor, warnings


def _result(
    model: Model, failure: Failure, confidence: float, history: list[dict[str, float]], generator: torch.Generator
) -> tuple[Result, Belief]:
    factor, warnings = _checked(model, failure)
    belief, n = Belief([model], [failure], [factor]), len(model.y)
    found = survey(belief, Candidates.weighted(belief, 2**12, COPIES, generator), reach(confidence))

    def noisy(u: Tensor) -> Law:
        return Adapted(Normal(belief(u)[0], model.noise_std / model._unit + 1e-14, validate_args=False), u.device)

    details = DenoiseDetails(
        surrogate=model,
        choices=model.choices,
        pf_lower=found.lower,
        pf_upper=found.upper,
        sampling_cov=found.error / found.pf if found.pf else 0.0,
        n_initial=int(history[0]["n_evaluations"]) if history else n,
        noisy_pf=expectation(noisy, model.inputs.dim, FAILS, generator, 0.01).value,
        noise_std=model.noise_std,
    )
    result = verdict("denoise", found.pf, found.ends, details, confidence, history, n, [], warnings)
    return replace(result, question=Question(model.inputs, (failure,))), belief


def _learned(
    model: Kriging,
    failure: Failure,
    ledger: Ledger,
    batch_size: int | None,
    target_cov: float | None,
    confidence: float,
) -> tuple[Result, Belief]:
    inputs, generator, history, searched, first = model.inputs, ledger.generator, [], 0, len(ledger.x)
    while True:
        good, n = ~ledger.is_lost, len(ledger.x)
        searched = model._extend(ledger.x[good], ledger.y[good, 0], searched, generator)
        belief = Belief([model], [failure], [1.0])
        candidates = Candidates.weighted(belief, 2**12, 1, generator)
        found = survey(belief, candidates, reach(confidence), is_known=ledger.is_known)
        history.append(step(n, found.pf, *found.ends, confidence))
        allowed = 2 * reach(confidence) * (target_cov or 0) * found.pf
        is_near = n >= 3 * first and found.ends[1] - found.ends[0] < allowed
        if is_near or not ledger.left:
            result, widened = _result(model, failure, confidence, history, generator)
            if not target_cov or (is_near and (result.cov or 0) <= target_cov):
                return result, widened
            if not ledger.left:
                missed = Diagnostic.of(
                    "target_missed", f"after {n:,} runs the coefficient of variation is {result.cov:.3g}. Raise budget."
                )
                return replace(result, converged=False, warnings=(missed, *result.warnings)), widened
        size = batch_size or max(n // 5, 4)
        scouting = int(size * exploration.share(n) + streams.uniform((1,), generator)) if found.upper else size
        x = inputs.from_normal(picked(belief, found, "reduction", max(size - scouting, 1))[: size - scouting])
        x = exploration.restrained(inputs, x, ledger.x)
        scouts = exploration.scouts(inputs, scouting, torch.cat([ledger.x, x]), found.upper or 1e-9, generator)
        ledger.run(torch.cat([x, scouts]))


@checked
@torch.no_grad()
def denoise(
    problem: Problem,
    surrogate: Model | None = None,
    *,
    n: Count | None = None,
    design: Design | None = None,
    budget: Count | None = None,
    target_cov: Positive | None = None,
    batch_size: Count | None = None,
    confidence: Probability = 0.95,
    seed: Natural | None = None,
    device: Device = None,
) -> Result:
    """Pf of the mean response, for a model whose noise is an artefact: of a mesh, a solver or a measurement.

    Args:
        surrogate: Fitted in place. The default is a :class:`Kriging` with a linear trend and ``noise=True``.
        n: The size of a fixed design; of the first one, with a ``budget``; or of a random subsample of a table.
        design: For a fixed design: ``lhs`` (the default), ``sobol``, ``halton`` or ``random``.
        budget: Pick up to this many runs by active learning.
        target_cov, batch_size: With a budget, as for :func:`active`.

    >>> import torchrel as tr
    >>> inputs, noise = (tr.Inputs({name: tr.Normal(mean=0, std=1)}) for name in "xe")
    >>> result = tr.denoise(tr.Problem(inputs, tr.Formula("x + e", inputs, noise), above=2), n=400, seed=0)
    >>> result.pf < 0.05 < result.details.noisy_pf  # exactly 0.023 and 0.079
    True
    """
    inputs, failure = problem.inputs, problem.failure
    model = placed(surrogate or Kriging(inputs, **NOISY["kriging"]), inputs, device)
    generator = streams.generator(seed, model.device)
    if not model.options.get("noise", True):
        raise InputError("this surrogate interpolates, and would keep the noise; build it with noise=True")
    if not inputs.dim:
        raise InputError("every input is constant, so there is nothing to learn; use mcs")
    if (target_cov or batch_size) and not budget:
        raise InputError("target_cov and batch_size belong to active learning; give a budget, or leave them out")
    if isinstance(problem.model, Table):
        if budget or design:
            raise InputError("a table's runs are already made; leave out budget and design")
        model.fit(*table_rows(problem, problem.model, n, generator), seed=generator)
        return with_skipped(_result(model, failure, confidence, [], generator)[0], problem.model)
    if not (n or budget):
        raise InputError("give n for a fixed design, such as n=1000, or a budget for active learning")
    if budget and (design or not isinstance(model, Kriging)):
        raise InputError(
            "active learning needs a Kriging or PCKriging, and makes its own design; change that, or give n"
        )
    model._require_enough(n := n or max(20, 5 * inputs.dim + 10))
    if budget and budget < n:
        raise InputError(f"the first design needs {n} runs; raise the budget, or lower n")
    with opened(problem, budget or n, 1, generator) as ledger:
        if budget and isinstance(model, Kriging):
            ledger.run(exploration.first_design(inputs, n, 1.5, generator))
            result, belief = _learned(model, failure, ledger, batch_size, target_cov, confidence)
        else:
            ledger.run(inputs.sample(n, design=design or "lhs", seed=generator))
            model.fit(ledger.x[~ledger.is_lost], ledger.y[~ledger.is_lost], seed=generator)
            result, belief = _result(model, failure, confidence, [], generator)
        return replace(with_lost_runs(result, belief, ledger), runs=ledger.runs)
