"""``createAnalysis``'s options as a call of a torchrel method, with the manual's defaults."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from torchrel.errors import InputError
from torchrel.estimators.form import form
from torchrel.estimators.importance import importance
from torchrel.estimators.monte_carlo import mcs
from torchrel.estimators.sorm import sorm
from torchrel.estimators.subset import subset
from torchrel.inputs.joint import Inputs
from torchrel.inputs.marginal import Constant
from torchrel.methods.akmcs import akmcs
from torchrel.methods.sser import sser
from torchrel.problem import Problem
from torchrel.result import Result
from torchrel.simulators.function import Simulator
from torchrel.simulators.table import Table
from torchrel.surrogates.kriging import Kriging, PCKriging
from torchrel.uqlab.options import Options

Call = Callable[..., Result]
_KERNELS = {"Matern-5_2": "matern52", "Matern-3_2": "matern32", "Gaussian": "gaussian", "Exponential": "exponential"}


@dataclass(frozen=True)
class Request:
    """An analysis to be set up.

    Attributes:
        earlier: Looks up the result of an earlier analysis.
        instrumental: Builds an importance density from an input object, or from its options.
    """

    options: Options
    problem: Problem
    keep_runs: bool
    earlier: Callable[[Any], Result]
    instrumental: Callable[[Any], Inputs]


def _search(request: Request, given: Any = None) -> dict[str, Any]:
    options, gradient = request.options.group("FORM", given), request.options.group("Gradient")
    start, inputs = options.take("StartingPoint"), request.problem.inputs
    if start is not None and len(start) == len(inputs):
        start = [float(u) for u, name in zip(start, inputs, strict=True) if not isinstance(inputs[name], Constant)]
    schemes = {"forward": "forward", "backward": "backward", "centered": "centred", "centred": "centred"}
    return {
        "algorithm": options.choice("Algorithm", {"iHLRF": "ihlrf", "HLRF": "hlrf"}, "iHLRF"),
        "start": start,
        "starts": 1,
        "tolerance_u": options.take("StopU", 1e-4),
        "tolerance_g": options.take("StopG", 1e-6),
        "max_iterations": min(options.take("MaxIterations", 100), 10**9),
        "gradient": gradient.choice("Method", schemes, "forward"),
        "step": gradient.take("h", 1e-3),
    }


def _simulation(request: Request, most: int, batch: int) -> dict[str, Any]:
    options = request.options.group("Simulation")
    target = options.take("TargetCoV")
    n = options.take("MaxSampleSize", math.inf if target else most)
    return {
        "n": None if n == math.inf else n,
        "target_cov": target,
        "batch_size": options.take("BatchSize", batch),
        "confidence": 1 - options.take("Alpha", 0.05),
    }


def _importance(request: Request) -> Call:
    own, top = request.options.group("IS"), request.options.take("FORM", {})
    density, earlier = own.take("Instrumental"), own.take("FORM", top if "Results" in top else None)
    common: dict[str, Any] = _simulation(request, 1000, 100) | {"keep_runs": request.keep_runs}
    if density is not None:
        densities = [request.instrumental(spec) for spec in (density if isinstance(density, list) else [density])]
        return partial(importance, density=densities, **common)
    found = _search(request, top) if earlier is None else request.earlier(earlier)
    return partial(importance, density="design_points", form=found, defensive=0, **common)


def _subset(request: Request) -> Call:
    alias, sizes = request.options.take("SubsetSim"), _simulation(request, 100_000, 1000)
    options = request.options.group("Subset", alias)
    proposal, p0, n = options.group("Proposal"), options.take("p0", 0.1), sizes["batch_size"]
    allowed = (sizes["n"] or math.inf) / max(n * (1 - p0), 1)
    return partial(
        subset,
        n=n,
        p0=p0,
        proposal=proposal.choice("Type", {"Uniform": "uniform", "Gaussian": "gaussian"}, "Uniform"),
        width=proposal.take("Parameters", 1),
        max_levels=max(int(min(options.take("MaxSubsets", 20), allowed)), 1),
        confidence=sizes["confidence"],
        keep_runs=request.keep_runs,
    )


def _surrogate(options: Options, inputs: Inputs) -> Kriging:
    is_chaos = options.choice("MetaModel", {"Kriging": False, "PCK": True}, "Kriging")
    own = options.group("PCK" if is_chaos else "Kriging")
    kernel = (own.group("Kriging") if is_chaos else own).group("Corr").choice("Family", _KERNELS, "Matern-5_2")
    if is_chaos:
        return PCKriging(inputs, kernel=kernel, max_degree=int(np.max(own.group("PCE").take("Degree", 3))))
    trends = {name: name for name in ("simple", "ordinary", "linear", "quadratic")}
    return Kriging(inputs, kernel=kernel, trend=own.group("Trend").choice("Type", trends, "ordinary"))


def _akmcs(request: Request) -> Call:
    options, sizes, problem = request.options.group("AKMCS"), _simulation(request, 100_000, 1), request.problem
    first = options.group("IExpDesign")
    x, margins = first.take("X"), first.take("G")
    if (x is None) != (margins is None):
        raise InputError("['IExpDesign'] needs 'X' and 'G' together; give both")
    if x is None:
        kinds = {"LHS": "lhs", "MC": "random", "Sobol": "sobol", "Halton": "halton"}
        n, design = first.take("N", max(10, 2 * problem.inputs.dim)), first.choice("Sampling", kinds, "LHS")
    else:
        signs, thresholds = np.array([[failure.sign, failure.threshold] for failure in problem.criteria]).T
        n, design = None, Table(x, thresholds + signs * np.reshape(margins, (len(x), -1)))
    return partial(
        akmcs,
        surrogate=_surrogate(options, problem.inputs),
        n=n,
        design=design,
        budget=(n or 0) + options.take("MaxAddedED", 1000),
        batch_size=1,
        score=options.choice("LearningFunction", {"U": "u", "EFF": "eff"}, "U"),
        stop=options.choice("Convergence", {"stopU": "u", "stopPf": "pf", "stopBeta": "beta"}, "stopU"),
        candidates=sizes["n"],
        confidence=sizes["confidence"],
    )


def _sser(request: Request) -> Call:
    options, simulation = request.options.group("SSER"), request.options.group("Simulation")
    design, expansions = options.group("ExpDesign"), options.group("ExpOptions")
    design.choice("Type", {"Sequential": None}, "Sequential")
    one = partial(
        sser,
        batch_size=design.take("NEnrich", 10),
        budget=min(design.take("NSamples", 2e6), simulation.take("MaxSampleSize", 1e5)),
        max_degree=int(np.max(expansions.take("Degree", 2))),
        replications=expansions.group("Boots").take("Repl", 200),
        confidence=1 - simulation.take("Alpha", 0.05),
    )

    def each_output(problem: Problem, **arguments: Any) -> Result:
        """SSER takes one output, and the first study shows how many there are."""
        model, widths, results = problem.model, [1], list[Result]()
        assert isinstance(model, Simulator)

        def column(x: Any) -> Any:
            widths.append((y := model(x).reshape(len(x), -1)).shape[1])
            return y[:, len(results)]

        while len(results) < widths[-1]:
            failure = problem.criteria[len(results) % len(problem.criteria)]
            results.append(one(Problem(problem.inputs, column, **failure.keyword), **arguments))
        return replace(results[0], outputs=tuple(results)) if results[1:] else results[0]

    return each_output


METHODS: dict[str, Callable[[Request], Call]] = {
    "MCS": lambda request: partial(mcs, **_simulation(request, 100_000, 10_000), keep_runs=request.keep_runs),
    "FORM": lambda request: partial(form, **_search(request)),
    "SORM": lambda request: partial(sorm, **_search(request)),
    "IS": _importance,
    "Subset": _subset,
    "AKMCS": _akmcs,
    "SSER": _sser,
}
