"""Sets of multi-indices. They grow outward from zero, so the full grid is never enumerated."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

Index = tuple[int, ...]


def norm(index: Index, q_norm: float) -> float:
    """The q-norm, rounded so that a term on the boundary of a truncation counts as inside."""
    return round(sum(k**q_norm for k in index if k) ** (1 / q_norm), 9)


def successors(indices: Iterable[Index]) -> Iterator[Index]:
    """The terms one degree above these, with repeats."""
    for index in indices:
        for j, k in enumerate(index):
            yield (*index[:j], k + 1, *index[j + 1 :])


def predecessors(indices: Iterable[Index]) -> Iterator[Index]:
    """The terms one degree below these, with repeats."""
    for index in indices:
        for j, k in enumerate(index):
            if k:
                yield (*index[:j], k - 1, *index[j + 1 :])


@lru_cache(maxsize=512)
def truncated(caps: Index, degree: int, q_norm: float = 1.0, limit: int = 100_000) -> tuple[Index, ...] | None:
    """The multi-indices whose q-norm is at most ``degree``, by rising total degree.

    ``q_norm = 1`` is total-degree truncation, and less is hyperbolic.

    Args:
        caps: The highest degree along each input.
        limit: Give up and return ``None`` as soon as there are more terms than this.

    >>> truncated((9, 9), 2, q_norm=0.5)
    ((0, 0), (1, 0), (0, 1), (2, 0), (0, 2))
    """
    found = [(0,) * len(caps)]
    starts = [0]  # a term raises only its last raised input or later ones, so each is made once
    for index, start in zip(found, starts, strict=False):  # both lists grow as they are read
        for j in range(start, len(caps)):
            child = (*index[:j], index[j] + 1, *index[j + 1 :])
            if child[j] <= caps[j] and norm(child, q_norm) <= degree:
                found.append(child)
                starts.append(j)
        if len(found) > limit:
            return None
    return tuple(found)
