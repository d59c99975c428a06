"""Numbers that stand for a missing value, such as -999 or 1e30.

A code is a number of the kind that people choose, where the column's other numbers are not. So an outlier is no code,
and nor is a cap that the other numbers reach up to.
"""

import re
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_NINES = re.compile(r"-?9{3,}(\.(9+|25))?|-99(\.9+)?|99\.9+|-(7{3,}|8{3,}|10{3,})")
_INTEGER_LIMITS = (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1)
_SMALL = (-1, -9, 99)  # these are often real, so they must also recur
_FILLS = (9.96921e36, 1.70141e38, 3.40282e38, 1.797693e308)  # netCDF's, Surfer's, and the largest floats
_HUGE = 1e15  # from here on, a code is known by its first three digits, since programs round it differently
_JUMP = 1e3  # how many times the largest other number a power of ten must be
_OUTERMOST = 10  # numbers whose spread shows what gap is natural at that end of a column
_HEAP = 3  # how many times as often as any of its neighbours a code must occur, to be known amid the numbers


def is_code(column: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Which numbers are one of the codes, also after they were stored in single precision."""
    found = np.zeros(len(column), bool)
    for code in codes:
        with np.errstate(over="ignore"):
            found |= abs(column - code) <= abs(code) * (1e-3 if abs(code) >= _HUGE else 1e-7)
    return found


def _is_vast(value: float, count: int) -> bool:
    """Whether it is a large number that no model would return: a round one, a known one, or the same one twice."""
    digits = f"{abs(value):.5e}".partition("e")[0].rstrip("0")
    if abs(value) < _HUGE:
        return abs(value) >= 1e6 and (digits == "1." or (set(digits) == set("9.") and len(digits) > 3))
    return count > 1 or len(digits) == 2 or set(digits) == set("9.") or bool(is_code(np.array([abs(value)]), _FILLS)[0])


def _is_apart(value: float, rest: np.ndarray) -> bool:
    """Whether it lies further beyond the sorted ``rest`` than their outermost numbers are spread."""
    ends = rest[::-1] if value > rest[-1] else rest
    spread = abs(ends[:_OUTERMOST][-1] - ends[0])
    return bool(not rest[0] <= value <= rest[-1] and abs(value - ends[0]) > spread)


def _is_heap(counts: np.ndarray) -> np.ndarray:
    """Which of a column's sorted values, with these counts, occur far more often than their neighbours."""
    is_heap, padded = (counts >= _HEAP) & (len(counts) > _OUTERMOST), np.pad(counts, _OUTERMOST)
    around = np.delete(sliding_window_view(padded, 2 * _OUTERMOST + 1)[is_heap], _OUTERMOST, 1)
    is_heap[is_heap] = counts[is_heap] >= _HEAP * around.max(1)
    return is_heap


def suspects(column: np.ndarray) -> list[float]:
    """The numbers of a column that seem to be codes."""
    values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    if not len(values):
        return []
    # Only the ends of the column and its heaps are looked at one by one.
    is_heap = _is_heap(counts)
    looked_at = {*range(len(values))[:_OUTERMOST], *range(len(values))[-_OUTERMOST:]}
    looked_at |= set(np.flatnonzero(is_heap).tolist())
    written = {k: np.format_float_positional(values[k], 7, fractional=False, trim="-") for k in looked_at}
    usual = {k for k in looked_at if _NINES.fullmatch(written[k]) or abs(values[k]) in _INTEGER_LIMITS}
    small = {k for k in looked_at if values[k] in _SMALL and counts[k] > 1}
    typical = max(np.median(abs(values)), 1)  # no outlier is 1e15 times the usual size
    vast = {k for k in looked_at if _is_vast(values[k], counts[k]) or abs(values[k]) / _HUGE > typical}
    rest = np.delete(values, list(usual | small | vast))
    if not rest.any() and not (len(rest) and usual):
        return []
    found = [k for k in vast - usual if abs(values[k]) / _JUMP > abs(rest).max()]
    # A heap at the top may be a cap.
    found += [k for k in usual if _is_apart(values[k], rest) or (is_heap[k] and values[k] < rest[-1])]
    for k in small:  # among whole numbers, -1 is as natural as any
        is_natural = not (rest % 1).any() and abs(values[k]) < 3 * abs(rest).max() + 2
        found += [k] * (len(rest) > _OUTERMOST and not is_natural and _is_apart(values[k], rest))
    return [float(values[k]) for k in sorted(found)]
