"""Active learning from start to end, on a simulator or a table."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torchrel import chunks, streams
from torchrel.acquisition.registry import FOR_EMULATORS, Score, acquisition_from
from torchrel.acquisition.sharing import EachOutput
from torchrel.arguments import Count, Device, Natural, Positive, Probability, checked, resolve_device
from torchrel.emulators.base import Emulator
from torchrel.errors import InputError
from torchrel.goals.confirmation import CANDIDATES_A_RUN, confirmed, guided
from torchrel.goals.emulator_goal import EmulatorLevel
from torchrel.goals.invalid import result_with_invalid, with_skipped
from torchrel.goals.system import SystemPf
from torchrel.learning.design import Batch, ExperimentalDesign
from torchrel.learning.exploration import FirstDesign
from torchrel.learning.fitting import OutputFits
from torchrel.learning.loop import Loop
from torchrel.learning.sizes import to_next_round_size
from torchrel.learning.sources import Pool, Simulated, Source, simulating
from torchrel.methods.preparation import placed, table_outputs
from torchrel.methods.presets import PRESETS, Preset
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
    runs: ExperimentalDesign | None = None,
) -> Loop:
    """The parts of active learning with an emulator. The arguments are those of :func:`active`.

    Args:
        runs: Those made so far. They tell how many outputs there are, where one criterion serves for all.
    """
    parts, inputs = PRESETS[preset], question.inputs
    count = runs.y.shape[1] if runs else len(question.criteria)
    if preset and count > 1:
        raise InputError("the published method takes one output; return the least margin, or leave out the preset")
    kind = parts.default_fitter if emulator is None else parts.fitter
    if emulator is None:
        emulator = parts.emulator(inputs)._blank_on(resolve_device(device or "cpu"))
    placed(emulator, inputs, device)
    emulator._require_design(n := n or parts.first_size(inputs), 1)
    failures = [question.about(j).failure for j in range(count)]
    fitters = [kind(emulator, failure) for failure in failures]
    goals = [(EmulatorLevel if own.target_pf else parts.goal)(own, confidence, bool(target_cov)) for own in failures]
    acquisition = acquisition_from(score or parts.score, FOR_EMULATORS)
    return Loop(
        runs or ExperimentalDesign(question, emulator.device),
        FirstDesign(n, width=parts.first_width),
        OutputFits(fitters) if count > 1 else fitters[0],
        SystemPf(goals) if count > 1 else goals[0],
        parts.safeguards(EachOutput(acquisition) if count > 1 else acquisition),
        TargetCov(target_cov, EXPLORED * n) if target_cov else None,
        growth=to_next_round_size,
        batch_size=batch_size or parts.batch_size,
        seed=seed,
    )


def _learned(loop: Loop, source: Source, build: Callable[..., Loop]) -> Loop:
    """The loop that has learned from the source: another one, if the first runs show more outputs than were known."""
    if source.left < loop.first_design.size:
        raise InputError(
            f"there are {max(source.left, 0):,} runs to learn from, and the first design needs "
            f"{loop.first_design.size}; raise the budget, or lower n or importance"
        )
    loop.tell(*source(loop.ask(pool=source.pool)))
    if loop.runs.y.shape[1] > len(loop.runs.question.criteria):
        loop = build(runs=loop.runs)
    loop.run(source)
    return loop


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
) -> Result[Any]:
    """Let an emulator pick the runs that it learns from, and integrate Pf = E[s(X)].

    Here s(x) is the emulator's probability that a run at x fails. After a space-filling first design, each batch is
    drawn with a density proportional to f(x) s(x) (1 - s(x)), where f is the density of the inputs. A few runs of
    each batch explore the gaps between earlier ones, and while Pf is under 1e-4, some are drawn from f itself.

    If the problem asks for a level, the runs are aimed at that. With several outputs, each has an emulator and an even
    share of every batch, and the result is that of their system.

    Args:
        problem: With a table as its model, the rows are a pool from which each is used at most once.
        emulator: Fitted in place, to the first output. The default is an :class:`SPCE`, or a
            :class:`LocationScale` where the responses call for one.
        budget: The most runs to make, those of ``importance`` included. For a table, all rows if absent.
        target_cov: Stop learning once the uncertainty in Pf, relative to Pf, is this small; or that in the level,
            relative to the level.
        n: The size of the first design. For d inputs the default is 5d + 10, and at least 20.
        batch_size: Runs between two fits. The default is a quarter of the runs so far.
        importance: End with this many runs of importance sampling, and report their unbiased estimate.
        score: The acquisition function: ``doubt``, which is s(1 - s) and the default; ``variance``; ``reduction``; or
            an :class:`Acquisition` of your own, also as ``module:Class``.
        preset: ``al_spce`` is the method of Pires et al. as published.
        confidence: The level of the interval.
        seed: The same seed gives the same runs. Without one, each call differs.
        device: Where to fit. The default is the emulator's own.

    Returns:
        Pf or the level, with its interval and its ``trust``. ``history`` has the estimate at each step, ``runs`` every
        run, and ``details.emulator`` the fitted emulator.

    References:
        Pires, Moustapha, Marelli and Sudret (2025), AL-SPCE, arXiv 2507.04553.

    >>> import torchrel as tr
    >>> problem = tr.benchmark("rs_stochastic")
    >>> result = tr.active(problem, tr.GLaM(problem.inputs), budget=80, seed=0)
    >>> result.ci[0] < problem.exact_pf < result.ci[1]
    True
    """
    inputs, model, question = problem.inputs, problem.model, problem.asked
    options: dict[str, Any] = {"n": n, "batch_size": batch_size, "target_cov": target_cov, "score": score}
    options |= {"preset": preset, "confidence": confidence, "seed": seed, "device": device}
    build = partial(active_loop, question, emulator, **options)
    loop = build()
    runs, generator = loop.runs, streams.generator(seed, loop.runs.x.device)
    if importance and (isinstance(model, Table) or question.asks_for_level or question.criteria[1:]):
        raise InputError("importance sampling needs a simulator, with one output and a threshold; leave importance out")
    if isinstance(model, Table):
        pool = Pool(inputs, *table_outputs(inputs, model, None, question.outputs, generator), budget, generator)
        return with_skipped(_learned(loop, pool, build).result(), model)
    if budget is None:
        raise InputError("budget is missing; say how many simulator runs may be spent, such as budget=250")
    largest = max(importance, min(batch_size or 0, budget))
    chunks.require_memory(CANDIDATES_A_RUN * largest, len(inputs), generator.device, "lower importance or batch_size")
    outputs = 1 if importance or preset else question.outputs
    with simulating(problem, runs, budget - importance, outputs, generator) as source:
        result = result_with_invalid(_learned(loop, source, build), source.runner, generator)
        if importance:
            failure = question.failure
            x, weights = guided(result.details.emulator, failure, importance, generator)
            batch, y = Simulated(source.runner, budget)(Batch.of(x, "importance", weights))
            runs.add(batch, y)
            failed, is_invalid = failure.occurs(y[:, 0]), y[:, 0].isnan()
            failing, safe = (confirmed(result, fails, batch.weights) for fails in (failed | is_invalid, failed))
            result = replace(with_invalid(failing, safe, source.runner), runs=runs.as_runs())
    return result
