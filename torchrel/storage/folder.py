"""A run folder: the resolved config, the journal, the fitted model and the result."""

import json
import math
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from torchrel._version import __version__
from torchrel.errors import InputError, located
from torchrel.files import exclusive, require_format, write_atomically
from torchrel.result import Result, Runs
from torchrel.simulators.journal import Record, read_journal, write_journal
from torchrel.simulators.tasks import Outcome
from torchrel.storage.models import save

FORMAT = 1
# These change how runs are made or counted, or how many, but not what any run gives. Files go by their digest.
_FREE = {
    "model": ("retries", "on_error", "timeout", "keep", "folder", "table", "templates"),
    "method": ("budget", "target_cov"),
}


def _essence(config: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in config.items() if key not in ("executor", "exact_pf", "provenance")}
    return kept | {part: {k: v for k, v in config[part].items() if k not in keys} for part, keys in _FREE.items()}


def _is_alike(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Whether two configs of one study also give one result."""
    keys = (("model", "on_error"), ("model", "retries"), ("method", "budget"), ("method", "target_cov"))
    return all(old[part].get(key) == new[part].get(key) for part, key in keys)


def _first_difference(old: Any, new: Any, where: str = "") -> str | None:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return None if old == new else f"{where} was {str(old)[:40]} and is now {str(new)[:40]}"
    if where.endswith(("inputs", "latent")) and list(old) != list(new):  # their order is that of the columns
        return f"{where} were {', '.join(old)} and are now {', '.join(new)}"
    found = (_first_difference(old.get(key), new.get(key), f"{where}.{key}".lstrip(".")) for key in old | new)
    return next(filter(None, found), None)


class RunFolder:
    """The files of one study. A folder that holds anything else is refused, so nothing is overwritten."""

    def __init__(self, path: Path) -> None:
        self.path, self.journal, self._config = path, path / "journal.jsonl", path / "config.yaml"
        self.runs, self._result = path / "runs", path / "result.json"

    def stored(self) -> dict[str, Any] | None:
        """The config that the folder was started with, or ``None`` for a new folder."""
        with located(str(self.path)):
            if not self.path.exists() or (self.path.is_dir() and not any(self.path.glob("[!.]*"))):
                return None
            try:
                config = yaml.safe_load(self._config.read_bytes())
                found = config["provenance"]["format"]
            except (OSError, yaml.YAMLError, KeyError, TypeError):
                raise InputError("this is not empty and not a torchrel run folder; choose another") from None
            require_format(found, FORMAT)
        return config

    def _is_blank(self) -> bool:
        """A study that has no good run and no result has nothing to lose, and may be corrected in any way."""
        if self._result.exists():
            return False
        return not self.journal.exists() or all(
            record.outcome.error for record in read_journal(self.journal)[1].values()
        )

    def _require_same(self, stored: dict[str, Any], config: dict[str, Any], digest: str | None) -> None:
        difference = _first_difference(_essence(stored), _essence(config))
        if stored["provenance"]["table_sha256"] != digest:
            difference = (
                difference or f"the {'templates have' if 'templates' in config['model'] else 'table has'} changed"
            )
        old, new = (float(entry["method"].get("budget") or math.inf) for entry in (stored, config))
        if new < old and self._result.exists():
            difference = difference or "its budget was larger"
        if difference:
            raise InputError(f"{self.path} holds a different study ({difference}); choose another folder")

    @contextmanager
    def claimed(self, config: dict[str, Any], digest: str | None) -> Iterator[bool]:
        """Hold the folder for this study, new or resumed. Yields whether its extent or rules have ever been changed."""
        self.stored()  # before the lock, which must not be left in a folder that is not ours
        with exclusive(self.path / ".lock", str(self.path)):
            stored, is_extended = self.stored(), False
            if stored is None or self._is_blank():
                if self.journal.exists() and (stored is None or _essence(stored) != _essence(config)):
                    self.journal.unlink()
                versions = {"torchrel": __version__, "python": platform.python_version()}
                versions |= {name: version(name) for name in ("torch", "numpy", "scipy")}
                provenance = {"format": FORMAT, "versions": versions, "table_sha256": digest}
            else:
                self._require_same(stored, config, digest)
                provenance = stored["provenance"]
                if is_changed := not _is_alike(stored, config):
                    for stale in (self._result, self.path / "report.html"):  # they are not those of the new config
                        stale.unlink(missing_ok=True)
                if is_extended := is_changed or provenance.get("extended", False):
                    provenance = provenance | {"extended": True}
            if stored != (config := config | {"provenance": provenance}):
                write_atomically(self._config, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
            yield is_extended

    def result(self, config: dict[str, Any], digest: str | None) -> dict[str, Any] | None:
        if (stored := self.stored()) is None or not self._result.exists():
            return None
        self._require_same(stored, config, digest)
        try:
            return json.loads(self._result.read_bytes()) if _is_alike(stored, config) else None
        except ValueError:
            return None

    def finish(self, result: Result, names: tuple[str, ...], runs: Runs | None) -> None:
        """``runs`` are any that are not in the journal yet."""
        if runs is not None:
            pairs = enumerate(zip(runs.x.tolist(), runs.y.tolist(), strict=True))
            write_journal(self.journal, names, (Record(k, x, Outcome.of(tuple(y))) for k, (x, y) in pairs))
        for name, part in {"model": result, **{f"model-{j}": part for j, part in enumerate(result.outputs)}}.items():
            if part.model is not None:
                save(part.model, self.path / f"{name}.safetensors")
        write_atomically(
            self._result,
            json.dumps({"format": FORMAT, **result.to_dict()}, indent=2, allow_nan=False) + "\n",
        )
