"""Active learning from start to end, on a simulator or a table."""

from dataclasses import replace

from torch import Tensor

from torchrel import progress, streams
from torchrel.arguments import Count, Device, Natural, Positive, Probability, checked
from torchrel.emulators.base import Emulator
from torchrel.errors import InputError
from torchrel.problem import Problem
from torchrel.result import Result
from torchrel.simulators.function import Simulator, keeping, validated
from torchrel.studies.active.confirmation import confirmed, guided
from torchrel.studies.active.learner import ActiveLearner, Preset
from torchrel.studies.active.pool import Pool
from torchrel.studies.active.selection import Score
from torchrel.studies.emulate import table_rows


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
        **{failure.side: failure.threshold},  # type: ignore[arg-type]
        n=n,
        batch_size=batch_size,
        target_cov=target_cov,
        score=score,
        preset=preset,
        confidence=confidence,
        seed=seed,
        device=device,
    )
    generator, pool = streams.generator(seed, learner.x.device), None
    noise = streams.spawn(generator)
    if not isinstance(model, Simulator):
        if importance:
            raise InputError("importance sampling needs a simulator to run; for a table, leave importance out")
        x, y = table_rows(problem, model, None, generator)
        pool, budget = Pool(inputs, x, y, generator), min(budget or len(y), len(y))
    elif budget is None:
        raise InputError("budget is missing; say how many simulator runs may be spent, such as budget=250")
    learning = budget - importance
    if learning < learner._first:
        raise InputError(
            f"the budget leaves {max(learning, 0):,} runs to learn from, and the first design needs {learner._first}; "
            "raise the budget, or lower n or importance"
        )

    def run(x: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(model, Simulator):
            return x, validated(
                model(x, streams.generator((noise, len(learner.y)), x.device)).detach(), x, inputs.names, outputs=1
            )[:, 0]
        assert pool is not None
        return pool.take(x)

    with keeping(lambda: (learner.x, learner.y)), progress.counter(learning, "Active learning") as advance:
        while len(learner.y) < learning and not learner.done:
            learner._pool = pool and pool.unused
            size = min(learner._next_size(), learning - len(learner.y))
            learner.tell(*run(learner.ask(size)))
            advance(size)
        result = learner.result()
        if not importance:
            return result
        x, ratios = guided(result.details.emulator, failure, importance, generator)
        learner.tell(*run(x))
    return replace(confirmed(result, failure.occurs(learner.y[-importance:]), ratios), runs=learner._runs())
