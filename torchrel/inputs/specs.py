"""Inputs from their config entries."""

from collections.abc import Mapping
from typing import Any

from torchrel.errors import InputError, located, unknown
from torchrel.inputs import closed_form, discrete, scipy_backed
from torchrel.inputs.copula import GaussianCopula
from torchrel.inputs.joint import Inputs
from torchrel.inputs.marginal import Marginal

_MARGINALS: dict[str, type] = {
    law.dist: law
    for module in (closed_form, scipy_backed, discrete)
    for law in vars(module).values()
    if isinstance(law, type) and issubclass(law, Marginal) and "dist" in vars(law)
}


def _build(spec: Any, key: str, kinds: Mapping[str, type]) -> Any:
    if not isinstance(spec, Mapping) or key not in spec:
        raise InputError(f"expected a mapping with the key {key!r}, one of: {', '.join(kinds)}")
    kind = str(spec[key]).casefold()
    if kind not in kinds:
        raise unknown(key, spec[key], kinds)
    return kinds[kind](**{str(name): value for name, value in spec.items() if name != key})


def inputs_from_spec(inputs: Mapping[str, Any], copula: Any = None, where: str = "inputs") -> Inputs:
    """The inverse of :meth:`Inputs.spec`. Errors name the entry, under ``where``."""
    marginals = {}
    for name, spec in inputs.items():
        with located(f"{where}.{name}"):
            entry = {"dist": "constant", "value": spec} if isinstance(spec, int | float) else spec
            marginals[name] = _build(entry, "dist", _MARGINALS)
    with located("copula"):
        dependence = None if copula is None else _build(copula, "name", {"gaussian": GaussianCopula})
    return Inputs(marginals, dependence)
