"""A result in words, from its plain values: the answer first, then doubts, then how it was reached."""

import textwrap
from collections.abc import Mapping
from itertools import cycle
from typing import Any

from torchrel.problem import Question
from torchrel.result import Result

_WIDTH, _SHOWN = 100, 8
Rows = list[tuple[str, str]]
Data = Mapping[str, Any]


def _number(value: float | None, style: str = ".3e") -> str:
    return "none" if value is None else format(value, style)


def _interval(low: float | None, high: float | None, style: str = ".3e") -> str:
    return f"[{_number(low, style)}, {_number(high, style)}]"


def _flags(warnings: list[str]) -> str:
    """Each warning starts with its topic and a colon."""
    topics = dict.fromkeys(warning.partition(":")[0].lower() for warning in warnings)
    return f"  ({', '.join(topics)})" if topics else ""


def answer(data: Data, exact_pf: float | None = None) -> Rows:
    pf, ci, count = data["pf"], data["ci"], len(data["warnings"])
    odds = f"  (1 in {float(f'{1 / pf:.2g}'):,.0f})" if 1e-12 < pf < 0.1 else ""
    rows = [("Failure probability", f"{pf:.3e}{odds}")]
    if ci:
        rows.append((f"{100 * data['confidence']:g}% interval", _interval(*ci)))
        if exact_pf is not None:
            where = "inside" if ci[0] <= exact_pf <= ci[1] else "outside"
            rows.append(("Exact value", f"{exact_pf:.3e}  ({where} the interval)"))
    else:
        rows.append(("Interval", "none: this is an approximation whose error is unknown. Confirm it with importance."))
    if data.get("pf_bounds"):
        rows.append(("Invalid runs safe, failing", "{:.3e}, {:.3e}".format(*data["pf_bounds"])))
    if data["beta"] is not None:
        rows.append(("Reliability index", f"{data['beta']:.3f}"))
        rows += [("Coefficient of variation", f"{data['cov']:.1%}")] if data["cov"] is not None else []
    status = "converged" if data["converged"] else "NOT CONVERGED"
    return [*rows, ("Status", status + (f", with {count} warning{'s' * (count > 1)}" if count else ""))]


def _ranked(shares: Mapping[str, float], values: Mapping[str, float] | None = None) -> str:
    names = sorted(shares, key=lambda name: -shares[name])
    listed = (f"{name}{f' = {values[name]:.5g}' if values else ''} ({shares[name]:.0%})" for name in names[:_SHOWN])
    return ", ".join(listed) + ", ..." * (len(names) > _SHOWN)


def further(data: Data) -> Rows:
    """Each output, the exceedance curve, the design points and the like."""
    details = data["details"]
    rows = [
        (
            f"Output {j}",
            f"{part['pf']:.3e}{'  ' + _interval(*part['ci']) if part['ci'] else ''}{_flags(part['warnings'])}",
        )
        for j, part in enumerate(data["outputs"])
    ]
    if curve := details.get("curve"):
        points = zip(*(curve[key] for key in ("thresholds", "pf", "lower", "upper", "warnings")), strict=True)
        rows += [(f"Pf {curve['side']} {t:g}", f"{pf:.3e}  {_interval(a, b)}{_flags(w)}") for t, pf, a, b, w in points]
    if level := details.get("level"):
        low, high = level["ci"]
        text = f"{_number(level['threshold'], '.5g')}  {_interval(low, high, '.5g')}{_flags(level['warnings'])}"
        rows.append((f"Level for Pf = {level['target_pf']:g}", text))
    if "noisy_pf" in details:
        rows.append(
            ("With the noise left in", f"Pf = {details['noisy_pf']:.3e}; its deviation is {details['noise_std']:.3g}")
        )
    if len(details.get("importance", ())) > 1:
        rows.append(("Inputs that drive failure", _ranked(details["importance"])))
    if found := details.get("design_points"):
        for k, point in enumerate(found[:_SHOWN], 1):
            rows.append(
                (f"Design point {k}", f"beta {point['beta']:.3f} at {_ranked(point['importance'], point['x'])}")
            )
        rows.append(
            ("", "Percentages are importance factors." + f" {len(found) - _SHOWN} more points." * (len(found) > _SHOWN))
        )
    return rows


def _emulator(details: Data) -> Rows:
    choices, calibration, evidence = dict(details["choices"]), details["calibration"], details["evidence"]
    changed = [f"{name} ({kind})" for name, kind in choices.pop("coordinates", {}).items() if kind != "physical"]
    ranking = [f"{entry['name']} ({entry['weight']:.0%})" for entry in choices.pop("ranking", ())]
    words = [
        f"{key.replace('_', ' ')} {f'{value:.3g}' if isinstance(value, float) else value}"
        for key, value in choices.items()
    ]
    failed = f"{evidence['failed_runs']:,} failed (the emulator expects {evidence['expected_failed_runs']:,.1f})"
    band = f"{calibration['coverage_90']:.1%} of runs in their 90% band"
    tails = f"{calibration['below_1']:.1%} and {calibration['above_99']:.1%} in the two 1% tails"
    return [
        ("Runs", f"{calibration['n']:,} fitted, of which {failed}"),
        ("Emulator", details["emulator_name"] + (f": {', '.join(ranking + words)}" if ranking + words else "")),
        *([("Input coordinates", ", ".join(changed))] if changed else []),
        ("Held-out calibration", f"{'poor' if calibration['faults'] else 'no fault found'}: {band}, {tails}"),
    ]


def _described(data: Data) -> str:
    d = data["details"]
    match data["method"]:
        case "mcs":
            return f"Monte Carlo, {d['estimator'].replace('_', ' ')}; {d['n_failures']:,} failed"
        case "sorm":
            return f"SORM by Hohenbichler; Breitung gives {_number(d['pf_breitung'])} and FORM {d['pf_form']:.3e}"
        case "form":
            return f"FORM, {d['n_iterations']} iterations with {d['gradient']} gradients"
        case "importance":
            failed = f"{d['n_failures']:,} of {d['n_samples']:,} samples failed"
            return f"Importance sampling, density: {d['density'].replace('_', ' ')}; {failed}"
        case "subset":
            return f"Subset simulation, {d['n_levels']} level{'s' * (d['n_levels'] > 1)}"
        case "emulate":
            return "An emulator of the response's law, integrated over the inputs"
        case "active":
            text = f"Active learning, {len(data['history']) - bool(stage := d['confirmation'])} fits"
            if stage:
                text += f"; then importance sampling, where {stage['n_failures']:,} of {stage['n_samples']:,} runs "
                text += f"failed. The emulator gave {stage['emulator_pf']:.3e} {_interval(*stage['emulator_ci'])}"
            return text
    name = {"akmcs": "AK-MCS", "sser": "SSER", "denoise": "Denoising"}[data["method"]]
    bounds = _interval(d["pf_lower"], d["pf_upper"])
    return f"{name}, with {d['n_initial']:,} runs in the first design; the surrogate bounds Pf by {bounds}"


def method(data: Data, question: Question) -> Rows:
    failure = str(question.criteria[0])
    if count := len(data["outputs"]):
        events = [str(event).replace("y", f"y{j}") for j, event in zip(range(count), cycle(question.criteria))]
        kind, word = ("series", " or ") if question.is_series else ("parallel", " and ")
        failure = f"{kind} system: {word.join(events)}"
    runs = _emulator(data["details"]) if "calibration" in data["details"] else [("Runs", f"{data['n_evaluations']:,}")]
    return [("Failure", failure), ("Method", _described(data)), *runs]


def summary(result: Result, question: Question, exact_pf: float | None, notes: Rows) -> str:
    data = result.to_dict()
    warnings = [("Warning", str(warning)) for warning in result.warnings]
    blocks = [answer(data, exact_pf), warnings, further(data), method(data, question) + notes]
    margin = 2 + max(len(label) for block in blocks for label, _ in block)

    def line(label: str, text: str) -> str:
        lines = textwrap.wrap(text, _WIDTH - margin, break_long_words=False, break_on_hyphens=False)
        return label.ljust(margin) + ("\n" + " " * margin).join(lines)

    return "\n\n".join("\n".join(line(*row) for row in block) for block in blocks if block)
