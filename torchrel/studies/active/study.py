"""Active learning from start to end, on a simulator or a table."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchrel import progress, streams
from torchrel.arguments import Count, Device, Natural, Positive, Probability, checked
from torchrel.emulators.base import Emulator
from torchrel.errors import InputError
from torchrel.problem import Problem
from torchrel.result import Result, with_invalid
from torchrel.simulators.function import keeping
from torchrel.simulators.runner import Runner
from torchrel.simulators.table import Table
from torchrel.studies.active.confirmation import confirmed, guided
from torchrel.studies.active.learner import ActiveLearner, Preset
from torchrel.studies.active.pool import Pool
from torchrel.studies.active.selection import Score
from torchrel.studies.emulate import table_rows
from torchrel.studies.invalid import accounted, with_skipped
from torchrel.studies.probability import importance_points


def _learned(learner: ActiveLearner, limit: int, run: Callable[[int], None]) -> Result:
    if limit < learner._first:
        raise InputError(
            f"there are {max(limit, 0):,} runs to learn from, and the first design needs {learner._first}; "
            "raise the budget, or lower n or importance"
        )
    with progress.counter(limit, "Active learning") as advance:
        while len(learner._made) < limit and not learner.done:
            run(size := min(learner._next_size(), limit - len(learner._made)))
            advance(size)
    return learner.result()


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
) -> Result:
    """Let an emulator pick the runs that it learns from, and integrate Pf = E[s(X)].

    Args:
        problem: With a table as its model, the rows are a pool from which each is used at most once.
        emulator: Fitted in place. The default is an :class:`SPCE`.
        budget: The most runs to make, those of ``importance`` included. For a table, all rows if absent.
        target_cov: Stop learning once the uncertainty in Pf, relative to Pf, is this small.
        n: The size of the first design. The default is 5d + 10, and at least 20.
        batch_size: Runs between two fits. The default is a quarter of the runs so far.
        importance: End with this many runs of importance sampling, and report their unbiased estimate.
        score: How runs are picked: ``doubt`` (the default), ``variance`` or ``reduction``.
        preset: ``al_spce`` is the method of Pires et al. (arXiv 2507.04553) as published.
        device: The default is the emulator's own.

    >>> import torchrel as tr
    >>> problem = tr.benchmark("rs_stochastic")
    >>> result = tr.active(problem, tr.GLaM(problem.inputs), budget=80, seed=0)
    >>> result.ci[0] < problem.exact_pf < result.ci[1]
    True
    """
    inputs, model, failure = problem.inputs, problem.model, problem.failure
    learner = ActiveLearner(
        inputs,
        emulator,
        **failure.keyword,
        n=n,
        batch_size=batch_size,
        target_cov=target_cov,
        score=score,
        preset=preset,
        confidence=confidence,
        seed=seed,
        device=device,
    )
    generator = streams.generator(seed, learner.x.device)
    noise = streams.spawn(generator)
    if isinstance(model, Table):
        if importance:
            raise InputError("importance sampling needs a simulator to run; for a table, leave importance out")
        pool = Pool(inputs, *table_rows(problem, model, None, generator), generator)

        def take(size: int) -> None:
            learner._pool = pool.unused
            learner.tell(*pool.take(learner.ask(size)))

        return with_skipped(_learned(learner, min(budget or len(pool.unused), len(pool.unused)), take), model)
    if budget is None:
        raise InputError("budget is missing; say how many simulator runs may be spent, such as budget=250")

    made = [(learner.x, learner.y)]

    def so_far() -> tuple[Tensor, Tensor]:
        return torch.cat([x for x, _ in made]), torch.cat([y for _, y in made])

    def run(size: int) -> None:
        x = runner.as_learned(learner.ask(size), budget - importance - runner.count)
        y = runner(x)[:, 0]
        made.append((x, y))
        learner.tell(x[~y.isnan()], y[~y.isnan()])
        learner._lost = torch.cat([learner._lost, x[y.isnan()]])

    with keeping(so_far), Runner(model, inputs.names, noise, outputs=1) as runner:
        result = _learned(learner, budget - importance, run)
        x, y = so_far()
        fitted = result.details.emulator
        near = partial(importance_points, fitted, fitted._continuous(failure), generator=generator)
        result = accounted(result, inputs, near, x, y.isnan(), runner, generator)
        if importance:
            x, ratios = runner.remembered(
                f"{importance} guided points", *guided(fitted, failure, importance, generator)
            )
            x = model._as_given(x)
            made.append((x, y := runner(x)[:, 0]))
            failed = failure.occurs(y)
            result = with_invalid(
                confirmed(result, failed | y.isnan(), ratios), confirmed(result, failed, ratios), runner
            )
    return replace(result, runs=learner._as_runs(*so_far()))
