"""A plain-text summary that an engineer can read: the answer first, then doubts, then how it was reached."""

import math
import textwrap

from torchrel.estimators.monte_carlo import MonteCarloDetails
from torchrel.problem import Problem
from torchrel.result import Result
from torchrel.studies.exceedance import ExceedanceCurve, FailureLevel
from torchrel.studies.probability import EmulatorDetails

_WIDTH = 100
Rows = list[tuple[str, str]]


def _answer(result: Result, problem: Problem) -> Rows:
    odds = f"  (1 in {float(f'{1 / result.pf:.2g}'):,.0f})" if 1e-12 < result.pf < 0.1 else ""
    rows = [("Failure probability", f"{result.pf:.3e}{odds}")]
    if result.ci:
        rows.append((f"{100 * result.confidence:g}% interval", f"[{result.ci[0]:.3e}, {result.ci[1]:.3e}]"))
        if problem.exact_pf is not None:
            where = "inside" if result.ci[0] <= problem.exact_pf <= result.ci[1] else "outside"
            rows.append(("Exact value", f"{problem.exact_pf:.3e}  ({where} the interval)"))
    if math.isfinite(result.beta):
        rows += [
            ("Reliability index", f"{result.beta:.3f}"),
            ("Coefficient of variation", f"{result.cov:.1%}"),
        ]
    count = len(result.warnings)
    status = "converged" if result.converged else "NOT CONVERGED"
    return [*rows, ("Status", status + (f", with {count} warning{'s' * (count > 1)}" if count else ""))]


def _emulator(details: EmulatorDetails, n: int) -> Rows:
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
        ("Runs", f"{n:,}, of which {failed}"),
        ("Emulator", details.emulator_name + (f": {', '.join(words)}" if words else "")),
        *([("Input coordinates", ", ".join(changed))] if changed else []),
        ("Held-out calibration", f"{'poor' if calibration.faults else 'no fault found'}: {band}, {tails}"),
    ]


def _curve(curve: ExceedanceCurve) -> Rows:
    points = zip(curve.thresholds, curve.pf, curve.lower, curve.upper, curve.warnings, strict=True)
    return [
        (f"Pf {curve.side} {threshold:g}", f"{pf:.3e}  [{low:.3e}, {high:.3e}]{_flags(warnings)}")
        for threshold, pf, low, high, warnings in points
    ]


def _level(level: FailureLevel) -> Rows:
    text = f"{level.threshold:.5g}  [{level.ci[0]:.5g}, {level.ci[1]:.5g}]{_flags(level.warnings)}"
    return [(f"Level for Pf = {level.target_pf:g}", text)]


def _flags(warnings: tuple[str, ...]) -> str:
    """Each warning starts with its topic and a colon."""
    topics = dict.fromkeys(warning.partition(":")[0].lower() for warning in warnings)
    return f"  ({', '.join(topics)})" if topics else ""


def summary(result: Result, problem: Problem, notes: Rows) -> str:
    details, more, how = result.details, [], [("Failure", str(problem.failure))]
    if isinstance(details, EmulatorDetails):
        how += _emulator(details, result.n_evaluations)
        more = (_curve(details.curve) if details.curve else []) + (_level(details.level) if details.level else [])
    elif isinstance(details, MonteCarloDetails):
        how += [("Runs", f"{result.n_evaluations:,}, of which {details.n_failures:,} failed")]
        how += [("Method", f"Monte Carlo, {details.estimator.replace('_', ' ')}")]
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
