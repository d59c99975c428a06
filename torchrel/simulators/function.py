"""A user's function as a simulator."""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchrel import progress, streams
from torchrel.arguments import as_tensor, checked
from torchrel.errors import InputError, SimulatorError, TorchrelError


def describe(names: Sequence[str], point: Tensor) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in zip(names, point.tolist(), strict=True))


class Simulator:
    """A function of the inputs. If it has an argument called ``generator``, it is handed a seeded one.

    Args:
        function: The model.
        takes: What it expects. ``tensor``: a float64 tensor (n, d), with a ``torch.Generator``.
            ``array``: a NumPy array (n, d), with a ``numpy.random.Generator``. ``point``: the same for one
            point (d,), returning one number for each output.
    """

    @checked
    def __init__(self, function: Callable[..., Any], *, takes: Literal["tensor", "array", "point"] = "tensor") -> None:
        self.function, self.takes = function, takes
        try:
            self.is_seeded = "generator" in inspect.signature(getattr(function, "forward", function)).parameters
        except (TypeError, ValueError):  # built-in functions may have no signature
            self.is_seeded = False

    def _once(self, x: Any, generator: Any, device: torch.device) -> Tensor:
        try:
            y = self.function(x, generator=generator) if self.is_seeded else self.function(x)
        except TorchrelError:
            raise
        except Exception as error:
            where = f" at {x.tolist()}" if self.takes == "point" else ""
            hint = "; if it is not written for batches of tensors, set takes to 'array' or 'point'"
            raise SimulatorError(
                f"the simulator raised {type(error).__name__}{where}: {error}{hint * (self.takes == 'tensor')}"
            ) from error
        try:
            return as_tensor(y, "the simulator's output", device)
        except InputError as error:
            raise SimulatorError(str(error)) from None

    def __call__(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """The responses at points (n, d). The function gets a copy, which it may change."""
        generator = streams.generator(generator, x.device)
        if self.takes == "tensor":
            return self._once(x.clone(memory_format=torch.contiguous_format), generator, x.device)
        array, rng = np.array(x.detach().cpu().numpy(), order="C"), streams.numpy_generator(generator)
        if self.takes == "array":
            return self._once(array, rng, x.device)
        done: list[Tensor] = []
        try:
            for row in progress.track(range(len(x)), "Simulating"):
                value = self._once(array[row], rng, x.device)
                done.append(value.reshape(1) if value.numel() == 1 else value[None])
                if done[-1].shape != done[0].shape:
                    raise SimulatorError(
                        f"the simulator returned {done.pop().numel()} numbers at {array[row].tolist()}, but "
                        f"{done[0].numel()} before; return one for each output at every point"
                    )
        except (SimulatorError, KeyboardInterrupt) as error:
            vars(error)["runs"] = (x[: len(done)], torch.cat([x.new_empty(0), *done]))
            raise
        return torch.cat(done)

    def trajectory(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """The responses with the simulator's own randomness frozen: each point restarts the same stream."""
        if not self.is_seeded:
            raise InputError("trajectories need a simulator that draws from its generator argument; add one")
        seed = streams.spawn(generator)
        return torch.cat([self(point, streams.generator(seed, x.device)) for point in x.split(1)])


@contextmanager
def keeping(earlier: Callable[[], tuple[Tensor, Tensor] | None]) -> Iterator[None]:
    """Whatever stops a study, Ctrl-C included, carries the runs that were paid for as its attribute ``runs``."""
    try:
        yield
    except BaseException as error:
        last, runs = getattr(error, "runs", None), earlier()
        if runs and last and last[1].numel() == len(last[0]) * runs[1].shape[1:].numel():
            runs = torch.cat([runs[0], last[0]]), torch.cat([runs[1], last[1].reshape(-1, *runs[1].shape[1:])])
        vars(error)["runs"] = runs if runs and len(runs[0]) else last
        raise


def validated(y: Tensor, x: Tensor, names: Sequence[str], outputs: int | None) -> Tensor:
    """A simulator's output as (n, k). Anything but finite numbers is an error: NaN is never safe.

    Args:
        outputs: k, where it is known.
    """
    table = y[:, None] if y.ndim == 1 else y
    is_broadcast = outputs is None and len(x) > 32 and table.shape == (len(x), len(x))  # (n,) met (n, 1)
    if table.ndim != 2 or table.shape != (len(x), outputs or max(table.shape[1], 1)) or is_broadcast:
        wanted = "one number each" if outputs == 1 else f"shape ({len(x)}, {outputs or 'outputs'})"
        error = SimulatorError(f"the simulator returned shape {tuple(y.shape)} for {len(x)} points; return {wanted}")
    elif not math.isfinite(table.detach().sum()) and not table.isfinite().all():  # the sum is the faster test
        bad = (~table.isfinite().all(1)).nonzero()[:, 0]
        value = table[bad[0]].squeeze().tolist()
        error = SimulatorError(
            f"the simulator returned {value} at {describe(names, x[bad[0]])} ({len(bad)} of {len(x)} runs "
            "are not finite); fix the model there, or bound the inputs"
        )
    else:
        return table
    error.runs = (x.detach(), y.detach())
    raise error
