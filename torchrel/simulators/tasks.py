"""One run of a Python function, as a task that can be sent to a worker. Workers need no torch for it."""

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchrel.errors import TorchrelError
from torchrel.simulators import outside
from torchrel.simulators.importing import Origin, imported

TAIL = 2000  # characters of error output that are kept


class Outcome(NamedTuple):
    """A run's outputs, or what went wrong with it. ``said`` is the line whose last number was taken as the output."""

    y: tuple[float, ...]
    error: str | None = None
    said: str | None = None

    @classmethod
    def of(cls, y: tuple[float, ...]) -> "Outcome":
        is_number = bool(y) and all(map(math.isfinite, y))
        return cls(y, None if is_number else f"returned {y[0] if len(y) == 1 else list(y)}")


Task = Callable[[list[float], int, int], Outcome]
"""From a point, a seed and the run's number to its outcome. It raises only what is no fault of that point."""


@dataclass(frozen=True)
class PointTask:
    """A function of one point. With an ``origin``, a worker imports it from there and is not sent it."""

    function: Callable[..., Any]
    is_seeded: bool
    origin: Origin | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            (_reimported, (self.origin, self.is_seeded))
            if self.origin
            else (PointTask, (self.function, self.is_seeded))
        )

    def __call__(self, point: list[float], seed: int, run: int) -> Outcome:
        try:
            x = np.array(point)
            y = self.function(x, generator=np.random.default_rng(seed)) if self.is_seeded else self.function(x)
            values = np.asarray(y.detach().cpu() if hasattr(y, "detach") else y)
        except TorchrelError:
            raise
        except (Exception, SystemExit) as error:
            if cause := outside.behind(error):
                raise outside.Interrupted.by(cause, run) from error
            trace = "".join(traceback.format_tb(error.__traceback__)[1:][-3:]).rstrip()
            return Outcome((), f"raised {type(error).__name__}: {str(error)[-TAIL:]}\n{trace}".rstrip())
        if values.dtype.kind not in "biuf":
            return Outcome((), f"returned {repr(y)[:80]}, which is no real number")
        return Outcome.of(tuple(values.astype(float).ravel().tolist()))


def _reimported(origin: Origin, is_seeded: bool) -> PointTask:
    found = imported(*origin)
    return PointTask(getattr(found, "function", found) if hasattr(found, "takes") else found, is_seeded, origin)
