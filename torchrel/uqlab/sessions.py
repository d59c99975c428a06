"""A local stand-in for a UQ[py]Lab session. It needs no account and no network."""

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import torch

from torchrel.arguments import as_tensor
from torchrel.errors import InputError, unknown
from torchrel.inputs.joint import Inputs
from torchrel.problem import Problem
from torchrel.report.plotting import plot
from torchrel.result import Result
from torchrel.simulators.function import Simulator
from torchrel.uqlab import results
from torchrel.uqlab.inputs import inputs_from
from torchrel.uqlab.methods import METHODS, Request
from torchrel.uqlab.models import model_from
from torchrel.uqlab.options import Options

__all__ = ["cloud"]
Handle = dict[str, Any]
_SIDES = {"<=": ("below", 0), "<": ("below", -math.inf), ">=": ("above", 0), ">": ("above", math.inf)}


class Commands:
    """The object that scripts call ``uq``. It makes dictionaries, whose ``Name`` stands for the real thing."""

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self._made: dict[str, dict[str, tuple[Handle, Any]]] = {"Model": {}, "Input": {}, "Analysis": {}}
        self._selected: dict[str, str] = {}
        self._rng = np.random.default_rng()

    def _keep(self, kind: str, name: str | None, handle: Handle, thing: Any, *, select: bool = True) -> Handle:
        name = name or f"{kind} {len(self._made[kind]) + 1}"
        self._made[kind][name] = (handle := handle | {"Name": name, "Class": kind}, thing)
        self._selected |= {kind: name} if select else {}
        return handle

    def _find(self, kind: str, given: Any = None) -> tuple[Handle, Any]:
        name = self._selected.get(kind) if given is None else given.get("Name") if isinstance(given, Mapping) else given
        if name is None:
            raise InputError(f"there is no {kind} to use; call create{kind} first")
        if name not in self._made[kind]:
            raise unknown(kind, name, self._made[kind])
        return self._made[kind][name]

    def _seed(self) -> int:
        return int(self._rng.integers(2**62))

    def rng(self, seed: int, generator: str = "twister") -> None:
        """Make what follows repeatable. The numbers are not MATLAB's."""
        self._rng = np.random.default_rng(seed)

    def createModel(self, options: Mapping[str, Any]) -> Handle:
        given = Options(options)
        return self._keep("Model", given.take("Name"), dict(options), model_from(given))

    def createInput(self, options: Mapping[str, Any]) -> Handle:
        given = Options(options)
        return self._keep("Input", given.take("Name"), dict(options), inputs_from(given))

    def _problem(self, options: Options) -> Problem:
        inputs, limit = self._find("Input", options.take("Input"))[1], options.group("LimitState")
        side, strictly = limit.choice("CompOp", _SIDES, "<=")
        thresholds = np.ravel(limit.take("Threshold", 0.0)).astype(float)
        thresholds = np.nextafter(thresholds, strictly) if strictly else thresholds
        return Problem(
            inputs, self._find("Model", options.take("Model"))[1](len(inputs)), **{side: thresholds.tolist()}
        )

    def createAnalysis(self, options: Mapping[str, Any]) -> Handle:
        given = Options(options)
        given.choice("Type", {"Reliability": None, "uq_reliability": None})
        name, problem = given.take("Name"), self._problem(given)
        is_quiet = given.choice("Display", {"quiet": True, "standard": False, "verbose": False}, "standard")

        def instrumental(spec: Mapping[str, Any]) -> Inputs:
            found = self._find("Input", spec)[1] if "Class" in spec else inputs_from(Options(spec, "['Instrumental']"))
            if len(found) != len(problem.inputs):
                raise InputError(f"['Instrumental'] needs {len(problem.inputs)} marginals, one for each input")
            return Inputs(dict(zip(problem.inputs, map(found.__getitem__, found), strict=True)), found.copula)

        def earlier(analysis: Any) -> Result:
            return self._find("Analysis", analysis)[1]

        request = Request(given, problem, bool(given.take("SaveEvaluations", True)), earlier, instrumental)
        call = given.choice("Method", METHODS)(request)
        given.close()
        result = replace(call(problem, seed=self._seed()), question=problem.question)

        def named(key: str, surrogate: Any) -> str:
            name = key if key == "SSER" and key not in self._made["Model"] else None
            return self._keep("Model", name, {"Type": key}, lambda _: Simulator(surrogate), select=False)["Name"]

        for text in () if is_quiet else (text for part in results.by_output(result) for text in part.warnings):
            print(f"Warning: {text}", file=sys.stderr)
        found = results.results(result, problem.question, named)
        return self._keep("Analysis", name, {"Options": dict(options), "Results": found}, result)

    def getModel(self, name: str | None = None) -> Handle:
        return self._find("Model", name)[0]

    def evalModel(self, model: Any, X: Any = None) -> np.ndarray:
        """Responses (N, outputs) of a model or a surrogate; with one argument, of the latest model."""
        model, x = (None, model) if X is None else (model, X)
        x = torch.atleast_2d(as_tensor(x, "X"))
        return self._find("Model", model)[1](x.shape[1])(x).detach().reshape(len(x), -1).numpy()

    def getSample(self, Input: Any = None, N: Any = None, Method: str = "MC") -> np.ndarray:
        inputs, n = (None, Input) if N is None else (Input, N)
        design = Options({"Method": Method}).choice(
            "Method", {"MC": "random", "LHS": "lhs", "Sobol": "sobol", "Halton": "halton"}
        )
        return self._find("Input", inputs)[1].sample(n, design=design, seed=self._seed()).numpy()

    def extractFromAnalysis(self, parentName: str, objPath: str) -> Any:
        """What lies at a path such as ``Results.Kriging``. The name of a model gives that model."""

        def inside(node: Any, key: str) -> Any:
            if not isinstance(node, Mapping) or key not in node:
                raise unknown("key", key, node if isinstance(node, Mapping) else ())
            return node[key]

        def resolved(value: Any) -> Any:
            return self.getModel(value) if isinstance(value, str) and value in self._made["Model"] else value

        found = reduce(inside, objPath.split("."), self._find("Analysis", parentName)[0])
        return list(map(resolved, found)) if isinstance(found, list) else resolved(found)

    def _outputs(self, analysis: Handle, outidx: Any) -> list[Result]:
        if not isinstance(analysis, Mapping) or analysis.get("Class") != "Analysis":
            raise InputError("print and display take an analysis here; show other objects with Python's print")
        parts, wanted = results.by_output(self._find("Analysis", analysis)[1]), np.ravel(outidx).tolist()
        if not set(wanted) <= set(range(1, len(parts) + 1)):
            raise InputError(f"outidx counts from 1 to {len(parts)}, got {outidx}")
        return [parts[int(k) - 1] for k in wanted]

    def print(self, analysis: Handle, outidx: Any = 1) -> None:
        for part in self._outputs(analysis, outidx):
            assert part.question is not None
            print(results.printed(part, part.question))

    def display(self, analysis: Handle, outidx: Any = 1) -> list[Any]:
        """Show a figure for each of these outputs, where there is a screen or a notebook, and return them."""
        from matplotlib import pyplot

        figures = [plot(part) for part in self._outputs(analysis, outidx)]
        if pyplot.get_backend().casefold() not in ("agg", "pdf", "ps", "svg", "cairo", "pgf"):
            pyplot.show()
        return figures


class cloud:
    """The arguments, such as ``host`` and ``token``, are accepted and not used."""

    def __init__(self, *_: Any, **__: Any) -> None:
        self.cli = Commands()

    def reset(self) -> None:
        self.cli._reset()

    quit = reset
