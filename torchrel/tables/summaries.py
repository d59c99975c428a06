"""Rows that a label calls a summary of the runs, such as their mean."""

import re
from itertools import dropwhile, groupby

import numpy as np
import pyarrow as pa

from torchrel.diagnostics import Diagnostic
from torchrel.tables.cells import Cells, is_text, matching
from torchrel.tables.header import NO_NUMBER
from torchrel.tables.numbers import looks_numeric

# Words that only a statistic is called by, and words that may also describe a run, such as the one with most load.
_MOMENT = (
    r"mean|average|avg|(sub|grand ?)?totals?|sum|count|st(an)?d(ard)?[ ._]?(dev(iation)?|err(or)?)?([ ._]?[sp])?|"
    r"st\.? ?dev([ ._]?[sp])?|s\.?d|sem|var(iance)?([ ._]?[sp])?|c\.?o\.?v|cv|skew(ness)?|kurt(osis)?|"
    r".+ (total|average)|summary|statistics|mittelwert|summe|gesamt|moyenne|somme|promedio|suma|totale"
)
_ORDER = r"min(imum)?|max(imum)?|median|range|\d+(\.\d+)? ?%|(\d+\w* )?(percentile|quantile|quartile)|(1st|3rd) qu"
_NO_ID = r"(?i)\D*[^\W\d]{2}\D*|(mean|avg|average)\b.*|[pq]\d[\d.]*"  # Mean + 2 sd and P95, but not 58b or rerun 3
EDGE = 15  # rows at the top or the bottom of a table that may all be statistics
FEWEST = 5  # runs that a statistic must sum up
_SAMPLE = 1000  # cells from which the kind of a column is judged


def _label(words: str) -> str:
    return rf"""(?i)^[\s"'*]*((sample|overall|column) )?({words})\.?( values?| of .*| ?\(.*\))?[\s"'*:=]*$"""


def _blocks(rows: np.ndarray) -> list[np.ndarray]:
    """The stretches of consecutive rows that are marked."""
    marked = np.flatnonzero(rows)
    return np.split(marked, np.flatnonzero(np.diff(marked) > 1) + 1) if len(marked) else []


def _has_words(column: pa.Array) -> bool:
    """A quick look at all of a text column's bytes at once, which spares columns of numbers the search for labels."""
    return bool(bytes(column.buffers()[2] or b"").translate(None, b"0123456789.,+-eE "))


def _labelled_in(column: pa.Array) -> np.ndarray:
    """The rows that one column labels as statistics."""
    is_label, count = matching(column, _label(f"{_MOMENT}|{_ORDER}")), len(column)
    if not is_label.any():
        return is_label
    rest = [cell for cell in column.filter(pa.array(~is_label))[:_SAMPLE].to_pylist() if cell and cell.strip()]
    is_sparse = 2 * len(rest) < min(count - is_label.sum(), _SAMPLE)
    labels = np.full(count, "", object)
    labels[is_label] = column.filter(pa.array(is_label)).to_pylist()
    if is_kind := not is_sparse and not any(looks_numeric(rest)) and 2 * len(set(rest)) <= len(rest):
        # A column of kinds, of which 'mean' or 'max' may be one. A statistic stands there once, or between groups.
        _, which, counts = np.unique(labels[is_label], return_inverse=True, return_counts=True)
        is_grouped = len(set(rest)) > 1 and 2 * len(list(groupby(rest))) <= len(rest)
        is_label[is_label] = (counts[which] == 1) | is_grouped
    is_moment, found = matching(column, _label(_MOMENT)), np.zeros(count, bool)
    for block in _blocks(is_label):
        own = labels[block]
        if len(block) > EDGE or (len(set(own)) < len(own) and is_kind) or all("%" in label for label in own):
            continue
        # Higher up, words in a column that is mostly empty are remarks, or a small table beside the runs.
        is_last = block[-1] == count - 1
        found[block] = is_last if is_sparse else is_last or block[0] == 0 or is_moment[block].any()
    return found & (found.sum() < count)


def _words_for_numbers(ids: pa.Array) -> np.ndarray:
    """The last rows, if words stand where all the runs have their numbers. So a label may be in any language."""
    tail = [cell or "" for cell in ids[-EDGE:].to_pylist()]
    is_word = [any(map(str.isalpha, cell)) and not re.fullmatch(NO_NUMBER, cell.strip()) for cell in tail]
    block = tail[len(tail) - int(np.cumprod(is_word[::-1]).sum()) :]
    first = len(ids) - len(list(dropwhile(lambda cell: not re.fullmatch(_NO_ID, cell.strip()), block)))
    is_numbered = FEWEST <= first < len(ids) and matching(ids[:first], r"^\s*\d+(\.0*(e\+\d+)?)?\s*$").all()
    return (np.arange(len(ids)) >= first) & is_numbered


def without_labelled(cells: Cells) -> Cells:
    """The cells without the rows that some column calls a statistic."""
    is_summary, labels = np.zeros(len(cells.places), bool), list[str]()
    for k, column in enumerate([*cells.others.values(), *cells.columns.values()]):
        if is_text(column) and _has_words(column):
            found = _labelled_in(column) | (_words_for_numbers(column) if k == 0 and cells.others else False)
            labels += column.filter(pa.array(found))[:EDGE].to_pylist()
            is_summary |= found
    if not is_summary.any():
        return cells
    named = ", ".join(dict.fromkeys(repr(label.strip()) for label in labels))
    return cells.without(is_summary).noting(
        Diagnostic.of(
            "summary_rows",
            f"left out {cells.where(is_summary)} of the table, labelled {named}. "
            "If they are runs, give them other labels.",
        )
    )
