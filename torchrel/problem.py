"""What is asked: inputs, a model and a failure threshold."""

from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

from torchrel.arguments import Probability, Real, checked
from torchrel.distributions.scalar import ScalarDistribution
from torchrel.errors import InputError
from torchrel.inputs.joint import Inputs
from torchrel.simulators.function import Simulator
from torchrel.simulators.table import Table

Side = Literal["below", "above"]
System = Literal["series", "parallel"]
Limits = Real | list[Real | None] | None


@dataclass(frozen=True)
class Failure:
    """The event that the response is at a threshold or on one side of it."""

    side: Side
    threshold: float

    @staticmethod
    @checked
    def of(below: Real | None = None, above: Real | None = None) -> "Failure":
        if below is not None and above is None:
            return Failure("below", below)
        if above is not None and below is None:
            return Failure("above", above)
        raise InputError("give exactly one of below and above: the response that fails, with all beyond it")

    @property
    def sign(self) -> int:
        """1 if low responses fail, and -1 if high ones do."""
        return 1 if self.side == "below" else -1

    @property
    def keyword(self) -> dict[str, Any]:
        return {self.side: self.threshold}

    def occurs(self, y: Tensor) -> Tensor:
        return y <= self.threshold if self.side == "below" else y >= self.threshold

    def probability(self, distribution: ScalarDistribution, level: Any) -> Tensor:
        """The tail of ``distribution`` beyond ``level`` on the failing side."""
        return distribution.cdf(level) if self.side == "below" else distribution.sf(level)

    def __str__(self) -> str:
        return f"y {'<=' if self.side == 'below' else '>='} {self.threshold:g}"


@checked
def criteria(below: Limits = None, above: Limits = None, system: System = "series") -> tuple[Failure, ...]:
    """One failure event for all outputs, or one for each."""
    sides = [limits if isinstance(limits, list) else [limits] for limits in (below, above) if limits is not None]
    if not all(sides) or len({len(limits) for limits in sides}) > 1:
        raise InputError("below and above need one entry for each output, with None where the other side fails")
    count = len(sides[0]) if sides else 1
    return tuple(map(Failure.of, *(side if isinstance(side, list) else [side] * count for side in (below, above))))


@dataclass(frozen=True)
class Question:
    """A problem without its model, which is all that a result needs to keep."""

    inputs: Inputs
    criteria: tuple[Failure, ...]
    is_series: bool = True

    def margin(self, margins: Tensor) -> Tensor:
        """The system's margin, from those of the outputs (n, k)."""
        return margins.amin(1) if self.is_series else margins.amax(1)

    def about(self, output: int) -> "Question":
        return Question(self.inputs, (self.criteria[output % len(self.criteria)],))


class Problem:
    """A reliability problem. Give one of ``below`` and ``above``; the threshold itself fails.

    Args:
        inputs: The distribution of the inputs.
        model: A function from a tensor (n, d) to (n,), or to (n, k) for k outputs; a :class:`Simulator`; a
            :class:`Formula`; or a :class:`Table` of past runs.
        below, above: One threshold for all outputs, or a list with one for each. Outputs that fail on different
            sides take both lists, with ``None`` in the gaps.
        system: With several outputs, a ``series`` system fails if any does, and a ``parallel`` one if all do.
        exact_pf: The true answer, where one is known. No method reads it.
    """

    @checked
    def __init__(
        self,
        inputs: Inputs,
        model: Any,
        *,
        below: Limits = None,
        above: Limits = None,
        system: System = "series",
        exact_pf: Probability | None = None,
    ) -> None:
        if not (isinstance(model, Table) or callable(model)):
            raise InputError(f"model must be a function, a Formula or a Table, got {type(model).__name__}")
        self.inputs, self.criteria, self.system, self.exact_pf = inputs, criteria(below, above), system, exact_pf
        self.model: Simulator | Table = model if isinstance(model, Simulator | Table) else Simulator(model)

    @property
    def question(self) -> Question:
        return Question(self.inputs, self.criteria, self.system == "series")

    @property
    def failure(self) -> Failure:
        """The failure event of a problem with one output."""
        if len(self.criteria) > 1:
            raise InputError("this method takes one output and one threshold; return the least margin from the model")
        return self.criteria[0]
