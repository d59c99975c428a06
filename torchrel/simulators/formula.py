"""A simulator written as a formula. It is parsed against a fixed list and never passed to ``eval``."""

import ast
import math
import operator
import unicodedata
from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import Any

import torch
from torch import Tensor

from torchrel import streams
from torchrel.arguments import checked
from torchrel.errors import InputError, unknown
from torchrel.inputs.joint import Inputs
from torchrel.simulators.function import OnError, Simulator
from torchrel.state import ignoring_warnings

_Step = tuple[Callable[..., Tensor], tuple[int, ...]]
_MAX_LENGTH, _MAX_DEPTH = 100_000, 300


def _truth(compare: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    """A comparison as 0 or 1, and NaN if either side is: an undefined value must not pass for false."""
    return lambda a, b: torch.where(a.isnan() | b.isnan(), math.nan, compare(a, b).to(a.dtype))


@cache
def _power(exponent: int) -> Callable[[Tensor], Tensor]:
    """Far faster than with a tensor as the exponent."""
    return lambda base: base ** float(exponent)


_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: _truth(operator.lt),
    ast.LtE: _truth(operator.le),
    ast.Gt: _truth(operator.gt),
    ast.GtE: _truth(operator.ge),
    ast.Eq: _truth(operator.eq),
    ast.NotEq: _truth(operator.ne),
}
_ONE_ARGUMENT = "abs sqrt exp log log10 sin cos tan asin acos atan arcsin arccos arctan sinh cosh tanh"
_FUNCTIONS: dict[str, tuple[int | None, Callable[..., Tensor]]] = {  # None: two arguments or more
    **{name: (1, getattr(torch, name)) for name in _ONE_ARGUMENT.split()},
    "atan2": (2, torch.atan2),
    "min": (None, lambda *values: reduce(torch.minimum, values)),
    "max": (None, lambda *values: reduce(torch.maximum, values)),
    "where": (3, lambda test, a, b: torch.where(test.isnan(), math.nan, torch.where(test != 0, a, b))),
}


def _compile(node: ast.AST, names: Mapping[str, int], steps: list[_Step], slots: dict[Any, int], depth: int = 0) -> int:
    """Append the steps that compute ``node``, and return the slot of its value. A repeated part is computed once."""

    def step(key: Any, function: Callable[..., Tensor], arguments: tuple[int, ...]) -> int:
        if (key, arguments) not in slots:
            slots[key, arguments] = len(names) + len(steps)
            steps.append((function, arguments))
        return slots[key, arguments]

    def applied(function: Callable[..., Tensor], *children: ast.AST) -> int:
        return step(function, function, tuple(_compile(child, names, steps, slots, depth + 1) for child in children))

    def number(value: float) -> int:
        return step(value, lambda first: first.new_full((), value), (0,))

    if depth > _MAX_DEPTH:
        raise InputError(f"the formula nests more than {_MAX_DEPTH} operations; write it as a Python function")
    match node:
        case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
            return number(float(value))
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.Name(id="pi"):
            return number(math.pi)
        case ast.Name(id=name):
            raise unknown("variable", name, [*names, "pi"])
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("write powers as x**2, not x^2")
        case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int() as power)) if power < 100:
            return applied(_power(power), left)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return applied(_OPERATORS[type(op)], left, right)
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return applied(_OPERATORS[type(op)], operand)
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _OPERATORS for op in ops):
            tests = [_OPERATORS[type(op)] for op in ops]
            return applied(lambda *v: reduce(operator.mul, map(operator.call, tests, v, v[1:])), left, *rest)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in _FUNCTIONS:
                raise unknown("function", name, _FUNCTIONS)
            count, function = _FUNCTIONS[name]
            if len(arguments) < 2 if count is None else len(arguments) != count:
                raise InputError(f"{name} takes {count or 'two or more'} argument(s), got {len(arguments)}")
            return applied(function, *arguments)
    raise InputError(
        f"a formula cannot hold {ast.unparse(node)[:60]!r}; use arithmetic, comparisons and plain function names"
    )


def parsed(expression: str) -> ast.AST:
    if len(expression) > _MAX_LENGTH:
        raise InputError(f"the formula is longer than {_MAX_LENGTH:,} characters; write it as a Python function")
    try:
        with ignoring_warnings():
            return ast.parse(f"({expression}\n)", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = getattr(error, "msg", "it is too deeply nested")
        raise InputError(f"the formula {expression[:60]!r} does not parse: {reason}") from None


class Formula(Simulator):
    """A simulator from Python arithmetic on named variables.

    Args:
        expression: May use comparisons, ``pi``, ``min``, ``max``, ``abs``, ``where``, ``sqrt``, ``exp``,
            ``log``, ``log10`` and the trigonometric and hyperbolic functions. A list gives several outputs.
        inputs: Names the columns.
        latent: Further variables, drawn afresh at each run and hidden from the method.
        on_error: As for :class:`Simulator`: what a run that gives NaN does.

    >>> Formula("max(a, 2) ** 2", Inputs({"a": 3.0}))(torch.tensor([[3.0], [1.0]])).tolist()
    [9.0, 4.0]
    """

    @checked
    def __init__(
        self, expression: str | list[str], inputs: Inputs, latent: Inputs | None = None, *, on_error: OnError = "stop"
    ) -> None:
        names = [unicodedata.normalize("NFKC", name) for name in (*inputs, *(latent or ()))]  # as Python's parser does
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{repeated[0]!r} names two variables; rename one")
        if expression == []:
            raise InputError("the list of formulas is empty; give one for each output")
        self.expression, self.inputs, self.latent = expression, inputs, latent
        texts = [expression] if isinstance(expression, str) else expression
        self._steps: list[_Step] = []
        slots: dict[Any, int] = {}
        columns = {name: k for k, name in enumerate(names)}
        self._roots = [_compile(parsed(text), columns, self._steps, slots) for text in texts]
        self._last_use = {slot: k for k, (_, arguments) in enumerate(self._steps) for slot in arguments}
        self._last_use |= dict.fromkeys(self._roots, -1)
        super().__init__(self._evaluate, on_error=on_error)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.expression, self.inputs, self.latent), {"_execution": self._execution}

    def _evaluate(self, x: Tensor, generator: torch.Generator, shared: bool = False) -> Tensor:
        columns = list(self.inputs.columns(x).T)
        if self.latent is not None:
            columns += list(self.latent._draw(1 if shared else len(x), generator).T)
        values = dict(enumerate(columns))
        for k, (function, arguments) in enumerate(self._steps):
            values[len(columns) + k] = function(*[values[slot] for slot in arguments])
            for slot in arguments:
                if self._last_use[slot] == k:  # so that memory does not grow with the formula's length
                    values.pop(slot, None)
        outputs = [values[root].expand(len(x)) for root in self._roots]
        return outputs[0].contiguous() if isinstance(self.expression, str) else torch.stack(outputs, 1)

    def __call__(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self._evaluate(x, streams.generator(generator, x.device))  # which changes nothing, so needs no copy

    def trajectory(self, x: Tensor, generator: torch.Generator) -> Tensor:
        return self._evaluate(x, generator, shared=True)
