"""The main study: runs, an emulator fitted to them, and Pf."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchrel import chunks, streams
from torchrel.arguments import Count, Device, Natural, Probability, checked
from torchrel.emulators.base import Emulator
from torchrel.emulators.polynomial.spce import SPCE
from torchrel.errors import InputError
from torchrel.goals.emulator_details import EmulatorDetails
from torchrel.goals.exceedance import Thresholds, exceedance_curve, failure_level
from torchrel.goals.invalid import accounted, with_skipped
from torchrel.goals.probability import importance_points, result_at
from torchrel.inputs.designs import Design
from torchrel.learning.default import DefaultEmulator
from torchrel.methods.preparation import placed, table_rows
from torchrel.problem import Problem
from torchrel.result import Result
from torchrel.simulators.function import Simulator, keeping
from torchrel.simulators.runner import Runner
from torchrel.simulators.table import Table


@checked
def emulate(
    problem: Problem,
    emulator: Emulator | None = None,
    *,
    n: Count | None = None,
    design: Design | None = None,
    replications: Count = 1,
    thresholds: Thresholds | None = None,
    target_pf: Probability | None = None,
    confidence: Probability = 0.95,
    seed: Natural | None = None,
    device: Device = None,
) -> Result[EmulatorDetails]:
    """Fit an emulator to runs of a stochastic simulator, and integrate Pf = E[s(X)].

    Args:
        emulator: Fitted in place. The default is an :class:`SPCE`, or a :class:`LocationScale` where the responses
            call for one.
        n: For a simulator, the number of design points. For a table, a random subsample; all rows if absent.
        design: ``lhs`` (the default), ``sobol``, ``halton`` or ``random``.
        replications: Runs at each design point.
        thresholds: Also give the exceedance curve at these thresholds.
        target_pf: Also give the threshold at which Pf has this value.
        device: The default is the emulator's own.

    >>> import torchrel as tr
    >>> problem = tr.benchmark("x_sin_x")
    >>> result = tr.emulate(problem, tr.GLaM(problem.inputs), n=500, seed=0)
    >>> abs(result.pf - problem.exact_pf) < 0.05
    True
    """
    inputs, model, failure = problem.inputs, problem.model, problem.failure
    is_default = emulator is None
    emulator = placed(SPCE(inputs) if emulator is None else emulator, inputs, device)
    generator = streams.generator(seed, emulator.device)
    if isinstance(model, Simulator):
        if n is None:
            raise InputError("n is missing; say how many simulator runs to spend, such as n=1000")
        emulator._require_design(n, replications)
        if model._execution.on_error != "stop" and (thresholds or target_pf):
            raise InputError("thresholds and target_pf cannot count invalid runs; leave them out, or on_error")
        chunks.require_memory(n * replications, len(inputs), emulator.device, "lower n or replications")
        x = inputs.sample(n, design=design or "lhs", seed=generator).repeat_interleave(replications, 0)
        with Runner(model, inputs.names, streams.spawn(generator), outputs=1) as runner:
            x = runner.as_recorded(x, replications)
            y = runner(x)[:, 0]
    elif design is not None or replications > 1:
        raise InputError("a table's runs are already made; leave out design and replications")
    else:
        x, y = table_rows(problem, model, n, generator)

    with keeping(lambda: (x, y)):
        is_good = ~y.isnan()

        def fitted(candidate: Emulator) -> Emulator:
            return candidate.fit(x[is_good], y[is_good], possible=failure.threshold, seed=generator)

        if is_default:
            emulator = DefaultEmulator(emulator, failure).fit(y[is_good], fitted, True, streams.generator(0, y.device))
        else:
            fitted(emulator)
        if isinstance(model, Simulator):  # the design follows the inputs' distribution
            emulator._weighted(torch.full_like(emulator.y, 1 / len(y)))
        common = streams.spawn(generator)
        result = result_at(emulator, failure, confidence, common)
        asked: dict[str, Any] = {"side": failure.side, "confidence": confidence, "seed": common}
        curve = exceedance_curve(emulator, thresholds, **asked) if thresholds else None
        level = failure_level(emulator, target_pf, **asked) if target_pf else None
        result = replace(result, details=replace(result.details, curve=curve, level=level))
        if isinstance(model, Table):
            return with_skipped(result, model)
        near = partial(importance_points, emulator, emulator._continuous(failure), generator=generator)
        return accounted(result, inputs, near, x, ~is_good, runner, generator)
