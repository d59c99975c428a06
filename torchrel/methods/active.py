"""Active learning from start to end, on a simulator or a table."""

from dataclasses import replace

from torchrel import chunks, streams
from torchrel.acquisition.registry import FOR_EMULATORS, Score, acquisition_from
from torchrel.arguments import Count, Device, Natural, Positive, Probability, checked
from torchrel.emulators.base import Emulator
from torchrel.errors import InputError
from torchrel.goals.confirmation import CANDIDATES_A_RUN, confirmed, guided
from torchrel.goals.emulator_details import EmulatorDetails
from torchrel.goals.invalid import result_with_invalid, with_skipped
from torchrel.learning.design import Batch, ExperimentalDesign
from torchrel.learning.exploration import FirstDesign
from torchrel.learning.loop import Loop
from torchrel.learning.sources import Pool, Simulated, Source, simulating
from torchrel.methods.preparation import placed, table_rows
from torchrel.methods.presets import PRESETS, Preset, to_next_round_size
from torchrel.problem import Problem, Question
from torchrel.result import Result, with_invalid
from torchrel.simulators.table import Table
from torchrel.stopping.rules import EXPLORED, TargetCov


def active_loop(
    question: Question,
    emulator: Emulator | None = None,
    *,
    n: int | None = None,
    batch_size: int | None = None,
    score: Score | None = None,
    target_cov: float | None = None,
    preset: Preset | None = None,
    confidence: float = 0.95,
    seed: int | None = None,
    device: Device = None,
) -> Loop:
    """The parts of active learning with an emulator. The arguments are those of :func:`active`."""
    parts, inputs, (failure,) = PRESETS[preset], question.inputs, question.criteria
    fitter = parts.default_fitter if emulator is None else parts.fitter
    emulator = placed(parts.emulator(inputs) if emulator is None else emulator, inputs, device)
    emulator._require_design(n := n or parts.first_size(inputs), 1)
    return Loop(
        ExperimentalDesign(question, emulator.device),
        FirstDesign(n, width=parts.first_width),
        fitter(emulator, failure),
        parts.goal(failure, confidence, bool(target_cov)),
        parts.safeguards(acquisition_from(score or parts.score, FOR_EMULATORS)),
        TargetCov(target_cov, EXPLORED * n) if target_cov else None,
        growth=to_next_round_size,
        batch_size=batch_size or parts.batch_size,
        seed=seed,
    )


def _learn(loop: Loop, source: Source) -> None:
    if source.left < loop.first_design.size:
        raise InputError(
            f"there are {max(source.left, 0):,} runs to learn from, and the first design needs "
            f"{loop.first_design.size}; raise the budget, or lower n or importance"
        )
    loop.run(source)


@checked
def active(
    problem: Problem,
    emulator: Emulator | None = None,
    *,
    budget: Count | None = None,
    target_cov: Positive | None = None,
    n: Count | None = None,
    batch_size: Count | None = None,
    importance: Natural = 0,
    score: Score | None = None,
    preset: Preset | None = None,
    confidence: Probability = 0.95,
    seed: Natural | None = None,
    device: Device = None,
) -> Result[EmulatorDetails]:
    """Let an emulator pick the runs that it learns from, and integrate Pf = E[s(X)].

    Args:
        problem: With a table as its model, the rows are a pool from which each is used at most once.
        emulator: Fitted in place. The default is an :class:`SPCE`, or a :class:`LocationScale` where the responses
            call for one.
        budget: The most runs to make, those of ``importance`` included. For a table, all rows if absent.
        target_cov: Stop learning once the uncertainty in Pf, relative to Pf, is this small.
        n: The size of the first design. The default is 5d + 10, and at least 20.
        batch_size: Runs between two fits. The default is a quarter of the runs so far.
        importance: End with this many runs of importance sampling, and report their unbiased estimate.
        score: The acquisition function: ``doubt``, which is s(1 - s) and the default; ``variance``; ``reduction``; or
            an :class:`Acquisition` of your own, also as ``module:Class``.
        preset: ``al_spce`` is the method of Pires et al. (arXiv 2507.04553) as published.
        device: The default is the emulator's own.

    >>> import torchrel as tr
    >>> problem = tr.benchmark("rs_stochastic")
    >>> result = tr.active(problem, tr.GLaM(problem.inputs), budget=80, seed=0)
    >>> result.ci[0] < problem.exact_pf < result.ci[1]
    True
    """
    inputs, model, failure = problem.inputs, problem.model, problem.failure
    loop = active_loop(
        Question(inputs, (failure,)),
        emulator,
        n=n,
        batch_size=batch_size,
        target_cov=target_cov,
        score=score,
        preset=preset,
        confidence=confidence,
        seed=seed,
        device=device,
    )
    runs, generator = loop.runs, streams.generator(seed, loop.runs.x.device)
    if isinstance(model, Table):
        if importance:
            raise InputError("importance sampling needs a simulator to run; for a table, leave importance out")
        _learn(loop, Pool(inputs, *table_rows(problem, model, None, generator), budget, generator))
        return with_skipped(loop.result(), model)
    if budget is None:
        raise InputError("budget is missing; say how many simulator runs may be spent, such as budget=250")
    largest = max(importance, min(batch_size or 0, budget))
    chunks.require_memory(CANDIDATES_A_RUN * largest, len(inputs), generator.device, "lower importance or batch_size")
    with simulating(problem, runs, budget - importance, 1, generator) as source:
        _learn(loop, source)
        result = result_with_invalid(loop, source.runner, generator)
        if importance:
            x, weights = guided(result.details.emulator, failure, importance, generator)
            batch, y = Simulated(source.runner, budget)(Batch.of(x, "importance", weights))
            runs.add(batch, y)
            failed, is_invalid = failure.occurs(y[:, 0]), y[:, 0].isnan()
            failing, safe = (confirmed(result, fails, batch.weights) for fails in (failed | is_invalid, failed))
            result = with_invalid(failing, safe, source.runner)
    return replace(result, runs=runs.as_runs())
