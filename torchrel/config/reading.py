"""From a file or a dictionary, and overrides, to one plain config."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchrel.benchmarks import CASES
from torchrel.errors import InputError, located, unknown
from torchrel.tables import read_text

MODEL_KINDS = ("formula", "python", "table")


def _parse(text: str) -> Any:
    """YAML as OmegaConf reads it: ``1e6`` is a number, and a repeated key is an error."""
    try:
        return OmegaConf.to_container(OmegaConf.create(text), resolve=False)
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"not valid YAML{line}: {error.problem}") from None
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError, OSError, RecursionError) as error:
        raise InputError(f"not a YAML mapping of keys to values ({str(error).splitlines()[:1]})") from None


def _plain(value: Any) -> Any:
    """A dictionary's values as YAML would give them."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else str(value) if isinstance(value, Path) else value


def _replaces(key: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Whether an entry turns into another kind, whose old keys would not apply."""
    if key == "model":
        return any(new.get(kind) is not None and kind not in old for kind in MODEL_KINDS)
    return any(tag in new and tag in old and new[tag] != old[tag] for tag in ("dist", "name"))


def merged(base: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
    """``update`` laid over ``base``. A null removes its key."""
    result = dict(base)
    for key, new in update.items():
        old = result.get(key)
        if new is None:
            result.pop(key, None)
        elif isinstance(new, Mapping):
            old = {"name": old} if isinstance(old, str) and key in ("method", "emulator") else old
            if key == "failure" and isinstance(old, Mapping) and new.keys() & {"below", "above"}:
                old = {name: value for name, value in old.items() if name == "system"}
            result[key] = merged(old if isinstance(old, Mapping) and not _replaces(key, old, new) else {}, new)
        else:
            result[key] = new
    return result


def _with_overrides(config: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """All overrides form one layer, so their order matters only where they name the same key."""
    layer: dict[str, Any] = {}
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or not all(key.split(".")):
            raise InputError(f"override {override!r} is not of the form key=value, as in method.n=500")
        *parents, last = key.split(".")
        node = layer
        for parent in parents:
            if not isinstance(node.get(parent), dict):
                node[parent] = {"name": node[parent]} if isinstance(node.get(parent), str) else {}
            node = node[parent]
        with located(f"override {key}"):
            verbatim = last in ("table", "output", "column", "formula") and text != "null" and text[:1] not in "'\""
            verbatim = verbatim and not (last == "formula" and text.startswith("["))
            node[last] = text if verbatim else _parse(f"value: {text}")["value"]
    problem = layer.get("problem", config.get("problem"))
    case = {}
    if problem is not None:
        if not isinstance(problem, str) or problem.casefold() not in CASES:
            raise unknown("problem", problem, CASES)
        case = copy.deepcopy(CASES[problem.casefold()])
        del case["exact_pf"]
    if config.pop("provenance", None) is not None and "problem" not in layer:
        case = {}  # a run folder's config is already written out, and may lack keys on purpose
    return merged(merged(case, config), layer)


def read(source: Path | Mapping[str, Any] | None, overrides: Sequence[str] = ()) -> tuple[dict[str, Any], Path]:
    """The config with its built-in case and overrides applied, and the folder in which to look for its code."""
    folder = Path.cwd()
    if isinstance(source, Path):
        with located(str(source)):
            config, folder = _parse(read_text(source)), source.resolve().parent
            if not isinstance(config, dict):
                raise InputError("a config must be a mapping with keys such as inputs, model and failure")
        model = config.get("model")
        if isinstance(model, dict) and isinstance(model.get("table"), str):
            model["table"] = str(folder / Path(model["table"]).expanduser())
    else:
        config = _plain(source or {})
    config = _with_overrides(config, overrides)
    if isinstance(config.get("model"), dict) and isinstance(config["model"].get("table"), str):
        config["model"]["table"] = str(Path(config["model"]["table"]).expanduser().resolve())
    return config, folder
