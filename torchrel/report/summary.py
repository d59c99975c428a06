"""A plain-text summary that an engineer can read: the answer first, then doubts, then how it was reached."""

import math
import textwrap
from itertools import cycle
from typing import Any

from torchrel.estimators.form import FormDetails
from torchrel.estimators.importance import ImportanceDetails
from torchrel.estimators.monte_carlo import MonteCarloDetails
from torchrel.estimators.sorm import SormDetails
from torchrel.problem import Problem
from torchrel.result import Result
from torchrel.studies.exceedance import ExceedanceCurve, FailureLevel
from torchrel.studies.probability import EmulatorDetails
from torchrel.studies.surrogate.denoise import DenoiseDetails
from torchrel.studies.surrogate.verdict import SurrogateDetails

_WIDTH, _SHOWN = 100, 8
Rows = list[tuple[str, str]]


def _interval(ends: tuple[float, float]) -> str:
    return f"[{ends[0]:.3e}, {ends[1]:.3e}]"


def _answer(result: Result, problem: Problem) -> Rows:
    odds = f"  (1 in {float(f'{1 / result.pf:.2g}'):,.0f})" if 1e-12 < result.pf < 0.1 else ""
    rows = [("Failure probability", f"{result.pf:.3e}{odds}")]
    if result.ci and result.confidence:
        rows.append((f"{100 * result.confidence:g}% interval", _interval(result.ci)))
        if problem.exact_pf is not None:
            where = "inside" if result.ci[0] <= problem.exact_pf <= result.ci[1] else "outside"
            rows.append(("Exact value", f"{problem.exact_pf:.3e}  ({where} the interval)"))
    else:
        rows.append(("Interval", "none: this is an approximation whose error is unknown. Confirm it with importance."))
    if result.pf_bounds:
        rows.append(("Invalid runs safe, failing", "{:.3e}, {:.3e}".format(*result.pf_bounds)))
    if math.isfinite(result.beta):
        rows.append(("Reliability index", f"{result.beta:.3f}"))
        rows += [("Coefficient of variation", f"{result.cov:.1%}")] if result.cov is not None else []
    count = len(result.warnings)
    status = "converged" if result.converged else "NOT CONVERGED"
    return [*rows, ("Status", status + (f", with {count} warning{'s' * (count > 1)}" if count else ""))]


def _emulator(details: EmulatorDetails) -> Rows:
    choices, calibration, evidence = dict(details.choices), details.calibration, details.evidence
    changed = [f"{name} ({kind})" for name, kind in choices.pop("coordinates", {}).items() if kind != "physical"]
    words = [
        f"{key.replace('_', ' ')} {f'{value:.3g}' if isinstance(value, float) else value}"
        for key, value in choices.items()
    ]
    failed = f"{evidence.failed_runs:,} failed (the emulator expects {evidence.expected_failed_runs:,.1f})"
    band = f"{calibration.coverage_90:.1%} of runs in their 90% band"
    tails = f"{calibration.below_1:.1%} and {calibration.above_99:.1%} in the two 1% tails"
    return [
        ("Runs", f"{calibration.n:,} fitted, of which {failed}"),
        ("Emulator", details.emulator_name + (f": {', '.join(words)}" if words else "")),
        *([("Input coordinates", ", ".join(changed))] if changed else []),
        ("Held-out calibration", f"{'poor' if calibration.faults else 'no fault found'}: {band}, {tails}"),
    ]


def _active(result: Result) -> str:
    stage = result.details.confirmation
    text = f"Active learning, {len(result.history) - bool(stage)} fits"
    if stage:
        text += f"; then importance sampling, where {stage.n_failures:,} of {stage.n_samples:,} runs failed. "
        text += f"The emulator gave {stage.emulator_pf:.3e} {_interval(stage.emulator_ci)}"
    return text


def _surrogate(result: Result) -> Rows:
    details, names = result.details, {"akmcs": "AK-MCS", "sser": "SSER", "denoise": "Denoising"}
    rows = [("Runs", f"{result.n_evaluations:,}, of which {details.n_initial:,} in the first design")]
    model = "" if details.surrogate is None else f", with the surrogate {type(details.surrogate).__name__}"
    rows.append(("Method", names[result.method] + model))
    if isinstance(details, DenoiseDetails):
        return [
            *rows,
            ("With the noise left in", f"Pf = {details.noisy_pf:.3e}; its deviation is {details.noise_std:.3g}"),
        ]
    return [*rows, ("Lower and upper Pf", _interval((details.pf_lower, details.pf_upper)))]


def _curve(curve: ExceedanceCurve) -> Rows:
    points = zip(curve.thresholds, curve.pf, curve.lower, curve.upper, curve.warnings, strict=True)
    return [
        (f"Pf {curve.side} {threshold:g}", f"{pf:.3e}  {_interval((low, high))}{_flags(warnings)}")
        for threshold, pf, low, high, warnings in points
    ]


def _level(level: FailureLevel) -> Rows:
    text = f"{level.threshold:.5g}  [{level.ci[0]:.5g}, {level.ci[1]:.5g}]{_flags(level.warnings)}"
    return [(f"Level for Pf = {level.target_pf:g}", text)]


def _flags(warnings: tuple[str, ...]) -> str:
    """Each warning starts with its topic and a colon."""
    topics = dict.fromkeys(warning.partition(":")[0].lower() for warning in warnings)
    return f"  ({', '.join(topics)})" if topics else ""


def _design_points(details: FormDetails) -> Rows:
    rows = []
    for k, point in enumerate(details.design_points[:_SHOWN], 1):
        names = sorted(point.importance, key=lambda name: -point.importance[name])
        listed = ", ".join(f"{name} = {point.x[name]:.5g} ({point.importance[name]:.0%})" for name in names[:_SHOWN])
        rows.append((f"Design point {k}", f"beta {point.beta:.3f} at {listed}{', ...' * (len(names) > _SHOWN)}"))
    hidden = len(details.design_points) - len(rows)
    return rows + [("", f"Percentages are importance factors.{f' {hidden} more points.' * bool(hidden)}")] * bool(rows)


def _method(details: Any) -> str:
    match details:
        case MonteCarloDetails():
            return f"Monte Carlo, {details.estimator.replace('_', ' ')}; {details.n_failures:,} failed"
        case SormDetails():
            return f"SORM by Hohenbichler; Breitung gives {details.pf_breitung:.3e} and FORM {details.pf_form:.3e}"
        case FormDetails():
            return f"FORM, {details.n_iterations} iterations with {details.gradient} gradients"
        case ImportanceDetails():
            failed = f"{details.n_failures:,} of {details.n_samples:,} samples failed"
            return f"Importance sampling, density: {details.density.replace('_', ' ')}; {failed}"
    return f"Subset simulation, {details.n_levels} level{'s' * (details.n_levels > 1)}"


def _failure(problem: Problem, outputs: int) -> str:
    if not outputs:
        return str(problem.failure)
    events = [str(event).replace("y", f"y{j}") for j, event in zip(range(outputs), cycle(problem.criteria))]
    return f"{problem.system} system: " + (" or " if problem.system == "series" else " and ").join(events)


def summary(result: Result, problem: Problem, notes: Rows) -> str:
    details, how = result.details, [("Failure", _failure(problem, len(result.outputs)))]
    more = [
        (f"Output {j}", f"{part.pf:.3e}{f'  {_interval(part.ci)}' if part.ci else ''}{_flags(part.warnings)}")
        for j, part in enumerate(result.outputs)
    ]
    if isinstance(details, EmulatorDetails):
        how += _emulator(details)
        if result.method == "active":
            how.append(("Method", _active(result)))
        more += (_curve(details.curve) if details.curve else []) + (_level(details.level) if details.level else [])
    elif isinstance(details, SurrogateDetails):
        how += _surrogate(result)
    else:
        how += [("Runs", f"{result.n_evaluations:,}"), ("Method", _method(details))]
        more += _design_points(details) if isinstance(details, FormDetails) else []
    blocks = [
        _answer(result, problem),
        [("Warning", warning) for warning in result.warnings],
        more,
        how + notes,
    ]
    margin = 2 + max(len(label) for block in blocks for label, _ in block)

    def line(label: str, text: str) -> str:
        lines = textwrap.wrap(text, _WIDTH - margin, break_long_words=False, break_on_hyphens=False)
        return label.ljust(margin) + ("\n" + " " * margin).join(lines)

    return "\n\n".join("\n".join(line(*row) for row in block) for block in blocks if block)
