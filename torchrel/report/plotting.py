"""The public way to figures."""

from typing import TYPE_CHECKING, Any

from torchrel.errors import InputError
from torchrel.report.subject import Subject
from torchrel.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(result: Any) -> "Figure":
    """One pyplot figure with every panel that suits a result, or box plots and learning curves for a sweep.

    The sampling methods show their runs only if they were called with ``keep_runs=True``.
    """
    from matplotlib import pyplot

    from torchrel.report import figures

    if isinstance(result, Result):
        return figures.drawn(figures.of_result(Subject.of(result)), pyplot.figure)
    if not hasattr(result, "studies"):
        raise InputError(f"plot takes the result of a method or of run, got {type(result).__name__}")
    return figures.drawn(figures.of_sweep(result.studies, result.curves), pyplot.figure)
