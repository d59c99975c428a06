"""A whole study from a config: check it, run it, and keep its files."""

import hashlib
import secrets
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchrel.arguments import Natural, bind, checked, resolve_device
from torchrel.benchmarks import CASES
from torchrel.config import building, reading
from torchrel.errors import InputError, located, unknown
from torchrel.estimators.form import form
from torchrel.estimators.importance import importance
from torchrel.estimators.monte_carlo import mcs
from torchrel.estimators.sorm import sorm
from torchrel.estimators.subset import subset
from torchrel.problem import Problem
from torchrel.progress import shown
from torchrel.result import Result, plain
from torchrel.simulators.function import Simulator
from torchrel.storage.folder import RunFolder
from torchrel.storage.journal import Journalled
from torchrel.studies.emulate import emulate

_METHODS: dict[str, Callable[..., Result]] = {
    method.__name__: method for method in (emulate, mcs, form, sorm, importance, subset)
}
_PROBLEM_KEYS = ("inputs", "copula", "model", "failure")


def _top_level(
    *,
    problem: str | None = None,
    inputs: dict[str, Any] | None = None,
    copula: dict[str, Any] | None = None,
    model: dict[str, Any] | None = None,
    failure: dict[str, Any] | None = None,
    method: dict[str, Any] | str | None = None,
    seed: Natural | None = None,
    device: str | None = None,
) -> None:
    """The keys of a config."""


def _problem(config: Mapping[str, Any], folder: Path) -> Problem:
    for key in ("inputs", "model", "failure"):
        if not config.get(key):
            raise InputError(f"the config has no {key!r}; add it, or name a built-in problem: {', '.join(CASES)}")
    problem = building.problem_from(config["inputs"], config.get("copula"), config["model"], config["failure"], folder)
    case = CASES.get(config.get("problem", "").casefold())
    if case and all(config.get(key) == case.get(key) for key in _PROBLEM_KEYS):  # any change voids the answer
        problem.exact_pf = case["exact_pf"]
    return problem


@checked
def benchmark(name: str) -> Problem:
    """A built-in problem, with its ``exact_pf``: rs_stochastic, rs_stochastic_2, beam, x_sin_x or sir."""
    return _problem(*reading.read({"problem": name}))


@dataclass(frozen=True)
class Study:
    """A checked config. ``config`` is resolved: it has a seed and a device, and a built-in case is written out."""

    config: dict[str, Any]
    problem: Problem
    arguments: dict[str, Any]
    folder: RunFolder | None

    @classmethod
    def prepare(cls, source: Path | Mapping[str, Any] | None, overrides: Sequence[str], out: Path | None) -> "Study":
        config, home = reading.read(source, overrides)
        config = dict(bind(_top_level, **{str(key): value for key, value in config.items()}).arguments)
        problem, folder = _problem(config, home), None if out is None else RunFolder(out)
        if "seed" not in config:
            stored = folder.stored() if folder else None
            config["seed"] = stored["seed"] if stored else secrets.randbits(32)
        config["device"] = str(resolve_device(config.get("device", "auto")))

        with located("method"):
            name, options = building.named(config.get("method", {}), "emulate")
            name = name.casefold()
            if name not in _METHODS:
                raise unknown("method", name, _METHODS)
            for key in options.keys() & {"problem", "seed", "device"}:
                raise InputError(f"{key} belongs at the top level of the config; move it there")
            objects: dict[str, Any] = {}
            if name == "importance" and isinstance(options.get("density"), dict | list):
                with located("density"):
                    objects["density"] = building.density_from(options["density"], problem.inputs)
            if name == "emulate":
                # A class of the user's draws its initial weights from the global generator.
                with located("emulator"), torch.random.fork_rng(devices=[]):
                    torch.default_generator.manual_seed(config["seed"] % 2**63)
                    objects["emulator"] = building.emulator_from(
                        options.setdefault("emulator", "spce"), problem.inputs, home
                    )
            arguments = bind(_METHODS[name], problem, **options | objects).arguments
        config["method"] = {"name": name} | options | plain({k: arguments[k] for k in options if k not in objects})
        return cls(config, problem, options | objects, folder)

    def run(self, progress: bool) -> Result:
        problem, method = self.problem, _METHODS[self.config["method"]["name"]]
        if self.folder is not None:
            digest = None
            if table := self.config["model"].get("table"):
                with open(table, "rb") as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()
            self.folder.claim(self.config, digest)
            if method is emulate and isinstance(problem.model, Simulator):
                model = Journalled(problem.model, problem.inputs.names, self.folder.journal)
                problem = Problem(problem.inputs, model, **self.config["failure"])
        with shown() if progress else nullcontext():
            result = method(problem, **self.arguments, seed=self.config["seed"], device=self.config["device"])
        if self.folder is not None:
            self.folder.finish(result, problem.inputs.names)
        return result


@checked
def run(
    config: Path | Mapping[str, Any],
    overrides: Sequence[str] = (),
    *,
    out: Path | None = None,
    progress: bool = False,
) -> Result:
    """Run the study that a YAML file or a dictionary describes.

    Args:
        overrides: Changes such as ``"method.n=500"``.
        out: A run folder to write. The same study with the same folder reuses its simulator runs.
        progress: Whether to show progress bars.

    >>> run({"problem": "x_sin_x", "method": {"name": "mcs", "n": 1000}, "seed": 0}).n_evaluations
    1000
    """
    return Study.prepare(config, overrides, out).run(progress)
