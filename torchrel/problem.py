"""What is asked: inputs, a model and a failure threshold."""

from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

from torchrel.arguments import Probability, Real, checked
from torchrel.distributions.law import Law
from torchrel.errors import InputError
from torchrel.inputs.joint import Inputs
from torchrel.simulators.function import Simulator
from torchrel.simulators.table import Table

Side = Literal["below", "above"]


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

    def occurs(self, y: Tensor) -> Tensor:
        return y <= self.threshold if self.side == "below" else y >= self.threshold

    def probability(self, law: Law, level: Any) -> Tensor:
        """The tail of ``law`` beyond ``level`` on the failing side."""
        return law.cdf(level) if self.side == "below" else law.sf(level)

    def __str__(self) -> str:
        return f"y {'<=' if self.side == 'below' else '>='} {self.threshold:g}"


class Problem:
    """A reliability problem. Give one of ``below`` and ``above``; the threshold itself fails.

    Args:
        inputs: The law of the inputs.
        model: A function from a tensor (n, d) to (n,), a :class:`Simulator`, a :class:`Formula`, or a
            :class:`Table` of past runs.
        exact_pf: The true answer, where one is known. No method reads it.
    """

    @checked
    def __init__(
        self,
        inputs: Inputs,
        model: Any,
        *,
        below: Real | None = None,
        above: Real | None = None,
        exact_pf: Probability | None = None,
    ) -> None:
        if not (isinstance(model, Table) or callable(model)):
            raise InputError(f"model must be a function, a Formula or a Table, got {type(model).__name__}")
        self.inputs, self.failure, self.exact_pf = inputs, Failure.of(below, above), exact_pf
        self.model: Simulator | Table = model if isinstance(model, Simulator | Table) else Simulator(model)
