"""``createModel``'s options as a simulator."""

import ast
import re
from collections.abc import Callable
from pathlib import Path

from torchrel.errors import InputError
from torchrel.inputs.joint import Inputs
from torchrel.simulators.formula import Formula, parsed
from torchrel.simulators.function import Simulator
from torchrel.simulators.importing import imported
from torchrel.uqlab.options import Options

Maker = Callable[[int], Simulator]
"""A model is made before its inputs, so it waits for their number."""


def _formulas(text: str, parameters: list[float]) -> list[str]:
    """MATLAB arithmetic as Python's, with one formula for each entry of ``[a, b]``."""

    def parameter(found: re.Match[str]) -> str:
        if not 0 < int(found[1]) <= len(parameters):
            raise InputError(f"mString uses {found[0]}, but 'Parameters' has {len(parameters)} entries")
        return f"({parameters[int(found[1]) - 1]!r})"

    python = re.sub(r"\bX\(\s*(?::\s*,)?\s*(\d+)\s*\)", r"X_\1", " ".join(text.split()).rstrip(";"))
    python = re.sub(r"\bP\(\s*(\d+)\s*\)", parameter, python)
    python = re.sub(r"\.([*/^])", r"\1", python).replace("^", "**").replace("~=", "!=")
    tree = parsed(python)
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            right = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
            is_power = isinstance(right, ast.BinOp) and isinstance(right.op, ast.Pow)
            if is_power and right.end_col_offset == node.end_col_offset:  # MATLAB starts from the left, Python not
                raise InputError("mString has a power of a power; put one of them in brackets")
        if isinstance(node, ast.Compare) and len(node.ops) > 1:
            raise InputError("mString has a chain of comparisons; put one of them in brackets")
    return [ast.unparse(part) for part in (tree.elts if isinstance(tree, ast.List) else [tree])]


def model_from(options: Options) -> Maker:
    options.choice("Type", {"Model": None}, "Model")
    text, name, parameters = map(options.take, ("mString", "ModelFun", "Parameters"))
    is_vectorised = options.take("isVectorized", True) not in (False, "false")
    options.close()
    if (text is None) == (name is None):
        raise InputError("give exactly one of 'mString' and 'ModelFun'")
    if text is not None:
        formulas = _formulas(str(text), [] if parameters is None else list(map(float, parameters)))

        def formula(count: int) -> Simulator:
            texts = [re.sub(r"\bX\b", "X_1", part) if count == 1 else part for part in formulas]
            return Formula(texts, Inputs({f"X_{k + 1}": 0.0 for k in range(count)}))

        return formula
    function, extra = imported(":".join(str(name).rsplit(".", 1)), Path.cwd()), [parameters] * (parameters is not None)
    if is_vectorised:
        return lambda _: Simulator(lambda x: function(x, *extra), takes="array")
    return lambda _: Simulator(lambda x: function(x[None], *extra), takes="point")
