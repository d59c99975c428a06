"""``createInput``'s options as torchrel's."""

from typing import Any

import numpy as np

from torchrel.errors import InputError
from torchrel.inputs.joint import Inputs
from torchrel.inputs.specs import inputs_from_spec
from torchrel.uqlab.options import Options

_SHIFTED = ("location", "scale")
_MARGINALS = {
    "Gaussian": ("normal", ("mean", "std")),
    "Lognormal": ("lognormal", ("mu", "sigma")),
    "Uniform": ("uniform", ("lower", "upper")),
    "Gumbel": ("gumbel", _SHIFTED),
    "GumbelMin": ("gumbel_min", _SHIFTED),
    "Logistic": ("logistic", _SHIFTED),
    "Laplace": ("laplace", _SHIFTED),
    "Weibull": ("weibull", ("scale", "shape")),
    "Gamma": ("gamma", ("rate", "shape")),
    "Beta": ("beta", ("alpha", "beta", "lower", "upper")),
    "Exponential": ("exponential", ("rate",)),
    "Rayleigh": ("rayleigh", ("scale",)),
    "Triangular": ("triangular", ("lower", "upper", "mode")),
    "Constant": ("constant", ("value",)),
}


def _marginal(options: Options, name: str) -> dict[str, Any]:
    dist, keys = options.choice("Type", _MARGINALS)
    parameters, moments, bounds = map(options.take, ("Parameters", "Moments", "Bounds"))
    if (parameters is None) == (moments is None):
        raise InputError(f"marginal {name!r} needs exactly one of 'Parameters' and 'Moments'")
    values = np.ravel(parameters if moments is None else moments).tolist()
    if dist == "constant":
        values = values if moments is None else values[:1]
    elif moments is not None:
        keys = ("mean", "std", *keys[2:]) if dist == "beta" else ("mean", "std")
    if len(values) != len(keys) and (dist, len(values)) != ("beta", 2):
        raise InputError(f"marginal {name!r} needs [{', '.join(keys)}], got {values}")
    spec = {"dist": dist} | dict(zip(keys, values, strict=False))
    if dist == "gamma" and "rate" in spec:
        spec["scale"] = 1 / rate if (rate := spec.pop("rate")) else 0.0
    return (
        spec if bounds is None else spec | {"bounds": [end if np.isfinite(end) else None for end in np.ravel(bounds)]}
    )


def inputs_from(options: Options) -> Inputs:
    marginals, specs = options.take("Marginals", []), {}
    for k, given in enumerate([marginals] if isinstance(marginals, dict) else marginals, 1):
        marginal = options.group("Marginals", given)
        if (name := str(marginal.take("Name", f"X{k}"))) in specs:
            raise InputError(f"two marginals are called {name!r}; rename one")
        specs[name] = _marginal(marginal, name)
    given, copula = options.group("Copula"), None
    if given.choice("Type", {"Independent": False, "Gaussian": True}, "Independent"):
        matrices = {"correlation": given.take("Parameters"), "spearman": given.take("RankCorr")}
        copula = {"name": "gaussian"} | {key: np.asarray(m).tolist() for key, m in matrices.items() if m is not None}
    options.close()
    return inputs_from_spec(specs, copula, "Marginals")
