"""From config entries to library objects. Each entry is checked against the signature that takes it."""

import importlib
import sys
from collections.abc import Callable, Mapping
from functools import reduce
from pathlib import Path
from typing import Any

from torchrel.arguments import bind, checked
from torchrel.config.reading import MODEL_KINDS
from torchrel.emulators.base import Emulator
from torchrel.emulators.registry import EMULATORS
from torchrel.errors import InputError, located, unknown
from torchrel.inputs.joint import Inputs
from torchrel.inputs.specs import copula_from_spec, inputs_from_spec
from torchrel.problem import Problem, criteria
from torchrel.simulators.formula import Formula
from torchrel.simulators.function import Simulator
from torchrel.simulators.table import Table, read_runs

_MODEL_KEYS = {"formula": ("latent",), "python": ("takes",), "table": ("output",)}


def named(spec: Any, default: str) -> tuple[str, dict[str, Any]]:
    """The name and the options of ``name`` or ``{name: ..., option: ...}``."""
    options = {str(key): value for key, value in spec.items()} if isinstance(spec, Mapping) else {"name": spec}
    name = options.pop("name", default)
    if not isinstance(name, str):
        raise InputError("expected a name, or a mapping with the key 'name'")
    return name, options


def imported(target: Any, folder: Path) -> Any:
    """What ``module:name`` refers to. The module may also lie beside the config, or in the working folder."""
    module, _, name = str(target).partition(":")
    if not module or not name:
        raise InputError(f"expected module:name, as in my_model:simulate, got {target!r}")
    added = [str(folder), str(Path.cwd())]
    sys.path[:0] = added
    try:
        importlib.invalidate_caches()
        found = importlib.import_module(module.removesuffix(".py"))
    except Exception as error:
        raise InputError(f"importing {module!r} failed with {type(error).__name__}: {error}") from error
    finally:
        for entry in added:
            sys.path.remove(entry)
    try:
        return reduce(getattr, name.split("."), found)
    except AttributeError:
        raise unknown(f"name in {module}", name, (n for n in vars(found) if not n.startswith("_"))) from None


def _model_kind(model: Mapping[str, Any]) -> str:
    kinds = [kind for kind in MODEL_KINDS if kind in model]
    valid = [key for kind in kinds or MODEL_KINDS for key in (kind, *_MODEL_KEYS[kind])]
    for key in model:
        if key not in valid:
            raise unknown("key", key, valid)
    if len(kinds) != 1:
        raise InputError(f"give exactly one of {', '.join(MODEL_KINDS)}")
    if kinds == ["table"] and "output" not in model:
        raise InputError("output is missing; name the table's column that holds the response")
    return kinds[0]


def _from_table(specs: dict[str, Any], copula: Any, model: Mapping[str, Any]) -> tuple[Inputs, Table]:
    specs = {
        name: dict(spec) if isinstance(spec, Mapping) else {"dist": "constant", "value": spec}
        for name, spec in specs.items()
    }
    columns = {name: str(spec.pop("column")) for name, spec in specs.items() if "column" in spec}
    kinds = {name: str(spec.get("dist")).casefold() for name, spec in specs.items()}
    constants = [name for name in specs if kinds[name] == "constant"]
    x, y = read_runs(Path(str(model["table"])), list(specs), constants, str(model["output"]), columns)
    for name in specs:
        if kinds[name] == "empirical":
            specs[name].setdefault("values", x[name])
    inputs = inputs_from_spec(specs, copula)
    return inputs, Table({name: inputs[name].support[0] for name in constants} | x, y)


def problem_from(
    inputs: dict[str, Any], copula: Any, model: dict[str, Any], failure: dict[str, Any], folder: Path
) -> Problem:
    with located("failure"):
        criteria(**failure)
    with located("model"):
        kind = _model_kind(model)
    if kind == "table":
        return Problem(*_from_table(inputs, copula, model), **failure)
    law = inputs_from_spec(inputs, copula)
    if not isinstance(model.get("latent", {}), Mapping):
        raise InputError("model.latent must map names to marginals, as inputs does")
    latent = inputs_from_spec(model["latent"], where="model.latent") if model.get("latent") else None
    with located(f"model.{kind}"):
        if kind == "formula":
            text = model["formula"]
            expression = [str(part) for part in text] if isinstance(text, list) else str(text)
            return Problem(law, Formula(expression, law, latent), **failure)
        function = imported(model["python"], folder)
        ready = isinstance(function, Simulator) and "takes" not in model
        return Problem(law, function if ready else Simulator(function, takes=model.get("takes", "tensor")), **failure)


def density_from(spec: Any, law: Inputs) -> list[Inputs]:
    """Importance densities from ``{inputs: ..., copula: ...}`` or a list of such. Inputs left out keep their law."""

    @checked
    def one(*, inputs: dict[str, Any], copula: Any = None) -> Inputs:
        changed = inputs_from_spec(inputs)
        laws = {name: law[name] for name in (*law, *changed)} | {name: changed[name] for name in changed}
        return Inputs(laws, copula_from_spec(copula))

    entries = spec if isinstance(spec, list) else [spec]
    if not all(isinstance(entry, dict) for entry in entries):
        raise InputError("expected a name, or mappings with the key 'inputs'")
    return [one(**{str(key): value for key, value in entry.items()}) for entry in entries]


def emulator_from(spec: Any, inputs: Inputs, folder: Path) -> Emulator:
    name, options = named(spec, "spce")
    if ":" not in name and name.casefold() not in EMULATORS:
        raise unknown("emulator", name, EMULATORS)
    kind: Callable[..., Emulator] = imported(name, folder) if ":" in name else EMULATORS[name.casefold()]
    if not (isinstance(kind, type) and issubclass(kind, Emulator)):
        raise InputError(f"{name} is not a subclass of torchrel.Emulator")
    bound = bind(kind.__init__, None, inputs, **options)
    return kind(*bound.args[1:], **bound.kwargs)
