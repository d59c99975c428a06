"""Progress bars on standard error. Loops always report; bars appear only inside :func:`shown`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

T = TypeVar("T")
_display: ContextVar[Progress | None] = ContextVar("display", default=None)


@contextmanager
def shown() -> Iterator[None]:
    """Draw bars for the loops that run inside, if standard error is a terminal or a notebook."""
    console = Console(stderr=True)
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    hidden = not (console.is_terminal or console.is_jupyter)
    with Progress(*columns, console=console, transient=True, disable=hidden) as display:
        token = _display.set(display)
        try:
            yield
        finally:
            _display.reset(token)


def track(steps: Sequence[T], description: str) -> Iterator[T]:
    display = _display.get()
    if display is None:
        yield from steps
        return
    task = display.add_task(description, total=len(steps))
    try:
        for step in steps:
            yield step
            display.advance(task)
    finally:
        display.remove_task(task)
