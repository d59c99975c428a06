"""Calls spread over any ``concurrent.futures.Executor``, with each answer handed over as soon as it exists."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

from torchrel.errors import InputError, SimulatorError, TorchrelError

K = TypeVar("K")
_AHEAD = 10_000  # calls that are submitted before their turn: more than any cluster has workers


@contextmanager
def started(executor: Executor | int | str | None, *, threads: bool) -> Iterator[Executor | None]:
    """The executor itself, that many local workers, or the Dask scheduler at that address. ``None`` is this thread.

    Args:
        threads: Whether local workers only wait for other programs, and so need no processes of their own.
    """
    if isinstance(executor, str):
        try:
            from distributed import Client
        except ImportError:
            raise InputError("a Dask executor needs the extra 'cluster'; run pip install '.[cluster]'") from None
        try:
            client = Client(executor, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {executor} ({error}); start one there") from None
        with client:
            yield client.get_executor(pure=False)  # pure calls with equal arguments would be merged
    elif not isinstance(executor, int):
        yield executor
    elif executor == 1:
        yield None
    elif threads:
        with ThreadPoolExecutor(executor) as pool:
            yield pool
    else:
        from loky import ProcessPoolExecutor  # it sends lambdas and notebook functions, and needs no main guard

        processes = ProcessPoolExecutor(executor, timeout=60)  # idle workers end, even those of a killed study
        try:
            yield processes
        finally:
            processes.shutdown(kill_workers=True)


def spread(
    executor: Executor | None,
    function: Callable[..., Any],
    calls: Mapping[K, tuple[Any, ...]],
    receive: Callable[[K, Any], bool],
) -> None:
    """Make the calls, and give each answer to ``receive``, which says whether that call must be made again.

    After an error, here or in ``receive``, no call starts. Those under way are awaited and received, since they are
    paid for. Ctrl-C does not wait.
    """
    if executor is None:
        for key, arguments in calls.items():
            while receive(key, function(*arguments)):
                pass
        return
    waiting, errors = iter(calls), list[Exception]()
    pending: dict[Future[Any], K] = {}
    finished: SimpleQueue[Future[Any]] = SimpleQueue()

    def submit(key: K) -> None:
        future = executor.submit(function, *calls[key])
        pending[future] = key
        future.add_done_callback(finished.put)

    def cancel() -> None:
        for future in reversed(list(pending)):
            future.cancel()

    try:
        while True:
            try:
                for key in () if errors else islice(waiting, _AHEAD - len(pending)):
                    submit(key)
                if not pending:
                    break
                key = pending.pop(future := finished.get())
                if not (errors and future.cancelled()) and receive(key, _answer(future)) and not errors:
                    submit(key)
            except Exception as error:
                errors.append(error)
                cancel()
    except BaseException:
        cancel()
        for future, key in pending.items():
            if future.done() and not future.cancelled() and not future.exception():
                with suppress(TorchrelError):
                    receive(key, future.result())
        getattr(function, "interrupt", bool)()
        raise
    if errors:
        raise errors[0]


def _answer(future: Future[Any]) -> Any:
    try:
        return future.result()
    except TorchrelError:
        raise
    except Exception as error:  # the executor's fault, which says nothing about the model at that point
        raise SimulatorError(
            f"a worker was lost, or could not load its task ({type(error).__name__}: {error}); run again to go on"
        ) from error
