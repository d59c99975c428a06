"""A run folder: the resolved config, the journal, the fitted model and the result."""

import json
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from torchrel._version import __version__
from torchrel.errors import InputError, located
from torchrel.result import Result
from torchrel.storage.files import require_format, write_atomically
from torchrel.storage.journal import write_journal
from torchrel.storage.models import save

FORMAT = 1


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

    def claim(self, config: dict[str, Any], table_sha256: str | None) -> None:
        """Start the folder for this study, or check that it holds the same one."""
        stored = self.stored()
        # A study that was refused before its first run has left only its config, and may be corrected.
        if stored is None or list(self.path.glob("[!.]*")) == [self._config]:
            versions = {"torchrel": __version__, "python": platform.python_version()}
            versions |= {name: version(name) for name in ("torch", "numpy", "scipy")}
            provenance = {"format": FORMAT, "versions": versions, "table_sha256": table_sha256}
            write_atomically(
                self._config,
                yaml.safe_dump(config | {"provenance": provenance}, sort_keys=False, allow_unicode=True),
            )
            return
        changed = stored.pop("provenance")["table_sha256"] != table_sha256
        if table_sha256 and not changed:  # the same table, wherever it is now
            stored["model"]["table"] = config["model"]["table"]
        if difference := _first_difference(stored, config) or (changed and "the table has changed"):
            raise InputError(f"{self.path} holds a different study ({difference}); choose another folder")

    def finish(self, result: Result, names: tuple[str, ...]) -> None:
        if result.runs is not None:
            write_journal(self.journal, names, result.runs.x, result.runs.y)
        if (emulator := getattr(result.details, "emulator", None)) is not None:
            save(emulator, self.path / "model.safetensors")
        write_atomically(
            self.path / "result.json",
            json.dumps({"format": FORMAT, **result.to_dict()}, indent=2, allow_nan=False) + "\n",
        )
