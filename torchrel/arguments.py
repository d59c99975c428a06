"""Checks of arguments against their annotations: a signature is the only schema, in Python and in YAML."""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Annotated, Any, Literal, ParamSpec, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import torch
from pydantic import BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError
from torch import Tensor

from torchrel.devices import best_device, device_for, gpu_fault
from torchrel.errors import InputError, unknown


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


Real = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_a_flag)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_not_a_flag)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_not_a_flag)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_a_flag)]
Natural = Annotated[int, Field(ge=0), BeforeValidator(_not_a_flag)]
Device = str | torch.device | None

P = ParamSpec("P")
T = TypeVar("T")


def _choices(hint: Any) -> list[Any]:
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    return [choice for part in get_args(hint) for choice in _choices(part)]


@cache
def _schema(function: Callable[..., Any]) -> dict[str, tuple[Any, TypeAdapter[Any]]]:
    hints = get_type_hints(function, include_extras=True)
    config = ConfigDict(arbitrary_types_allowed=True)
    # The one-element tuple lets the same config apply to dataclasses, which refuse one of their own.
    return {k: (v, TypeAdapter(tuple[v], config=config)) for k, v in hints.items() if k != "return"}  # type: ignore[valid-type]


def _converted(name: str, value: Any, hint: Any, adapter: TypeAdapter[Any]) -> Any:
    try:
        return adapter.validate_python((value,))[0]
    except ValidationError as error:
        if isinstance(value, str) and _choices(hint):
            if value.strip().casefold() in _choices(hint):
                return value.strip().casefold()
            raise unknown(name, value, _choices(hint)) from None
        reason = error.errors()[0]["msg"].removeprefix("Input ").removeprefix("Value error, ")
        shown = " ".join(repr(value).split())
        raise InputError(f"{name} {reason[0].lower()}{reason[1:]}, got {shown[:80]}") from None


def bind(function: Callable[..., Any], *args: Any, **kwargs: Any) -> inspect.BoundArguments:
    """Match arguments to a function's signature and convert them to their annotated types."""
    signature = inspect.signature(function)
    parameters = signature.parameters
    if all(p.kind is not p.VAR_KEYWORD for p in parameters.values()):
        for key in kwargs:
            if key not in (named := [name for name, p in parameters.items() if p.kind is not p.POSITIONAL_ONLY]):
                raise unknown("key", key, (name for name in named if name != "self"))
    try:
        bound = signature.bind(*args, **kwargs)
    except TypeError as error:
        named = [name for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY]
        remedy = f"; give these by name: {', '.join(named)}" if "positional" in str(error) and named else ""
        raise InputError(f"{error}{remedy}") from None
    schema = _schema(inspect.unwrap(function))
    for name, value in bound.arguments.items():
        if name in schema:
            bound.arguments[name] = _converted(name, value, *schema[name])
    return bound


def with_device_chosen(bound: inspect.BoundArguments) -> inspect.BoundArguments:
    """The same arguments, with a ``device`` of ``auto`` replaced by the one that suits the others."""
    if bound.arguments.get("device") == "auto":
        defaults = {name: p.default for name, p in bound.signature.parameters.items()}
        bound.arguments["device"] = device_for(defaults | bound.arguments)
    return bound


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function raise :class:`InputError` for arguments that break its annotations, and settle ``auto``."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        bound = with_device_chosen(bind(function, *args, **kwargs))
        return function(*bound.args, **bound.kwargs)

    return call


def as_tensor(values: Any, what: str, device: Device = None) -> Tensor:
    """Numbers as a float64 tensor. A tensor keeps its graph, and its device unless one is given."""
    if isinstance(values, Tensor):
        return values.to(device=device, dtype=torch.float64)
    if isinstance(values, float):  # filling makes no copy, for which the host would wait
        return torch.full((), values, dtype=torch.float64, device=device or "cpu")
    try:
        if np.iscomplexobj(values):
            raise ValueError("these are complex")
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold real numbers only: {error}") from None
    return torch.from_numpy(array).to(device)


def require_finite(values: Tensor, what: str) -> None:
    """Refuse NaN and infinity, naming the first row that holds one."""
    bad = ~values.isfinite()
    if bad.any():
        rows = bad.reshape(len(values), -1).any(1).nonzero()[:, 0]
        raise InputError(
            f"{what} has NaN or infinity in {len(rows)} of {len(values)} rows, first at index "
            f"{int(rows[0])}; repair or remove those rows"
        )


def named_device(device: Device) -> torch.device:
    """The device that a name stands for: ``auto`` is a GPU where one works, and ``None`` the CPU."""
    if device == "auto":
        device = best_device()
    try:
        found = torch.device(device or "cpu")
    except RuntimeError:
        raise unknown("device", device, ["auto", "cpu", "cuda", "cuda:1"]) from None
    if found.type not in ("cpu", "cuda"):
        raise InputError(f"device {device!r} is not supported; use cpu or cuda")
    return found


def resolve_device(device: Device) -> torch.device:
    """The same, if this machine has it and it works."""
    found = named_device(device)
    if found.type == "cuda" and (found.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device {device!r} is not available to this torch; use cpu or auto")
    if found.type == "cuda" and (fault := gpu_fault(found.index or 0)):
        raise InputError(f"device {device!r} failed: {fault}; or use cpu or auto")
    return found
