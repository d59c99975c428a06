"""The exceptions that torchrel raises, and the wording they share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any


class TorchrelError(Exception):
    """Base of every error that torchrel raises on purpose.

    Attributes:
        runs: The ``(x, y)`` that a simulator had returned when the study stopped, if any.
    """

    runs: tuple[Any, Any] | None = None


class InputError(TorchrelError, ValueError):
    """An argument, config or table cannot be used."""


class SimulatorError(TorchrelError, RuntimeError):
    """The simulator raised, or returned something other than one finite number a run."""


def unknown(what: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = {str(option).casefold(): str(option) for option in valid}
    near = get_close_matches(str(name).casefold(), names, n=1, cutoff=0.6)
    if near:
        return InputError(f"unknown {what} {name!r}; did you mean {names[near[0]]!r}?")
    listed = ", ".join(list(names.values())[:20]) + (", ..." if len(names) > 20 else "")
    return InputError(f"unknown {what} {name!r}; " + (f"choose from: {listed}" if names else "remove it"))


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put the config key or file name in front of any :class:`InputError` raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{where}: {error}",)
        raise
