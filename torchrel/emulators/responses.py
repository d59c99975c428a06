"""Signs in the responses themselves that no smooth distribution will fit them."""

from torch import Tensor

from torchrel.problem import Failure

_FEW_VALUES = 3  # with no more, only the side of the threshold can be learned
# A heap holds this many runs, this share of them, and this many times any value beside it; so a count is none.
_HEAP_RUNS, _HEAP_SHARE, _HEAP_RATIO = 3, 0.01, 5
# A failure is wild if it passes the threshold by this many times the distance within which nine tenths of the safe runs
# lie. Safe runs may span decades, as lives do, so they need a gap of this factor below them.
_WILD_FAILURE, _WILD_GAP = 10.0, 1e3
_PAST = 0.5  # how far past the threshold wild failures are censored, as a share of the safe runs' median distance


def heaps(y: Tensor) -> tuple[float | None, float | None]:
    """The least and the greatest response, each if many runs give exactly that."""
    values, counts = y.unique(return_counts=True)

    def heap(end: int, beside: Tensor) -> float | None:
        least = max(_HEAP_RUNS, _HEAP_SHARE * len(y), _HEAP_RATIO * int(beside.max()) * (beside.max() > 1))
        return float(values[end]) if len(values) == 2 or counts[end] >= least else None

    return (heap(0, counts[1:4]), heap(-1, counts[-4:-1])) if len(values) > 1 else (None, None)


def censoring(y: Tensor, failure: Failure) -> tuple[str, float | None, float | None] | None:
    """The kind of response and the limits at which to censor it, or ``None`` if it needs none."""
    margins = failure.sign * (y - failure.threshold)
    safe, failed = margins[margins > 0].sort().values, -margins[margins <= 0]
    kinds: list[str] = []
    ends: list[float | None] = [None, None]  # the limits on the failing side and on the safe one

    def response(margin: Tensor) -> float:
        return float(y[(margins - margin).abs().argmin()])

    if len(y.unique()) <= _FEW_VALUES and len(safe) and len(failed):
        kinds, ends = ["pass or fail"], [response(-failed.min()), response(safe[0])]
    elif len(safe):
        if len(failed) and failed.max() > _WILD_FAILURE * safe[int(0.9 * (len(safe) - 1))]:
            kinds, ends[0] = ["collapses"], failure.threshold - failure.sign * _PAST * float(safe.median())
        beyond = safe[len(safe) // 2 :]
        if (gaps := (beyond[1:] > _WILD_GAP * beyond[:-1]).nonzero()).numel():
            kinds, ends[1] = [*kinds, "wild values"], response(beyond[gaps[0, 0]])
    if "pass or fail" not in kinds and (heaps(y) != (None, None) or len(y.unique()) <= _FEW_VALUES):
        kinds.append("a heap")
    lower, upper = ends[:: failure.sign]
    return (" and ".join(kinds), lower, upper) if kinds else None
