"""The figures as Markdown tables, with the tuned and the set-aside cases apart."""

from collections import Counter

import numpy as np

from .cases import CASES, SET_ASIDE
from .measures import by_case, error, is_near_limit, measures_for, paired, verdict, width


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def groups(studies):
    found = {
        "Tuned": [study for study in studies if study.case not in SET_ASIDE],
        "Set aside": [study for study in studies if study.case in SET_ASIDE],
    }
    return {name: group for name, group in found.items() if group}


def number(value):
    return f"{value:.3g}" if value < 999.5 else f"{value:.0e}"


def percent(value):
    return f"{value:.0%}" if value >= 0.0095 or not value else f"{value:.1%}"


def count(flags):
    return f"{sum(flags)} of {len(flags)}"


def cell(measure, studies):
    mean, terms = measure.mean(studies), measure.terms(studies)
    if mean is None:
        return "-"
    return (
        f"{percent(mean)} ({terms.sum():.0f} of {len(terms)})" if measure.unit is None else number(mean) + measure.unit
    )


def totals(studies):
    """The rows that are not a mean over studies."""
    cases, outcomes = by_case(studies).values(), Counter(study.outcome for study in studies)
    return {
        "Refused, crashed, timed out": ", ".join(str(outcomes[key]) for key in ("refused", "crashed", "timed out")),
        "Cases that cover in under 70% of seeds": count([np.mean([s.covers for s in case]) < 0.7 for case in cases]),
        "Cases within 1.5 times a limit under 50%, or within 5%": count(
            [is_near_limit(case) for case in cases if case[0].limit < 0.5]
        ),
        "CPU time, slowest": f"{number(max(study.seconds for study in studies))} s",
    }


def case_cells(studies):
    """One case over its seeds. Error, ratio, interval and width are of the studies that answered."""
    answers = [study for study in studies if study.answered]
    cells = {
        "Answer": count([study.answered for study in studies]),
        "Error": answers and percent(error(answers)),
        "Ratio": answers and number(np.median([study.pf / study.exact for study in answers])),
        "Cover": sum(study.covers for study in studies),
        "Interval": answers and number(np.median([study.interval_factor for study in answers])),
        "Width": answers and f"{width(answers):.1f}",
        "Mislead": sum(study.misleads for study in studies),
        "Warn": sum(bool(study.warnings) for study in studies),
        "Checked": sum(study.trust == "checked" for study in studies),
        "Seconds": f"{np.median([study.seconds for study in studies]):.0f}",
    }
    return {name: "-" if value == [] else value for name, value in cells.items()}


def case_table(title, *versions):
    """A row for each case. With two versions, a cell is "old → new"."""
    cases, rows = [by_case(studies) for studies in versions], []
    has_trust = any(study.trust for studies in versions for study in studies)
    for name in (name for name in CASES if name in cases[0]):
        first, cells = cases[0][name][0], [case_cells(version[name]) for version in cases]
        columns = [column for column in cells[0] if has_trust or column != "Checked"]
        figures = [" → ".join(str(version[column]) for version in cells) for column in columns]
        rows.append([name, f"{first.exact:.1e}", percent(first.limit), *figures])
    return table([title, "Pf", "Limit", *columns], rows)


def summary(studies):
    parts = groups(studies)
    columns = parts | {"All": studies} if len(parts) > 1 else parts
    rows = [[measure.label, *(cell(measure, group) for group in columns.values())] for measure in measures_for(studies)]
    rows += [[label, *(totals(group)[label] for group in columns.values())] for label in totals(studies)]
    return "\n\n".join([table(["Studies that", *columns], rows), *(case_table(*part) for part in parts.items())])


def comparison(old_label, old, new_label, new):
    """Two versions on the cases and seeds that both have."""
    old, new = paired(old, new)
    tables = []
    for (title, before), after in zip(groups(old).items(), groups(new).values(), strict=True):
        rows = []
        for measure in measures_for(before, after):
            pairs, (word, p) = paired(before, after, measure.applies), verdict(measure, before, after)
            rows.append([measure.label, *(cell(measure, side) for side in pairs), word, f"{p:.2g}"])
        rows += [[label, value, totals(after)[label], "", ""] for label, value in totals(before).items()]
        tables += [table([title, old_label, new_label, "Difference", "p"], rows), case_table(title, before, after)]
    return "\n\n".join(tables)
