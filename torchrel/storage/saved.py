"""A finished run folder, read without running anything that it names."""

import json
import math
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrel.errors import InputError, located
from torchrel.files import require_format
from torchrel.inputs.specs import inputs_from_spec
from torchrel.problem import Question, criteria
from torchrel.simulators.journal import read_journal
from torchrel.storage import models
from torchrel.storage.folder import FORMAT, RunFolder
from torchrel.storage.results import restored


class SavedRun:
    """What a folder holds.

    Attributes:
        config, result: As in ``config.yaml`` and ``result.json``.
    """

    def __init__(self, path: Path) -> None:
        self._folder, self._model = RunFolder(path), path / "model.safetensors"
        if (config := self._folder.stored()) is None or not (path / "result.json").exists():
            raise InputError(f"{path} holds no finished study; run one with --out {path}")
        with located(str(path / "result.json")):
            try:
                data = json.loads((path / "result.json").read_bytes())
                require_format(data["format"], FORMAT)
                self.config, self.result = config, restored(data)
            except InputError:
                raise
            except (ValueError, KeyError, TypeError, AttributeError):
                raise InputError("the file is damaged; run the study again, which reuses its runs") from None

    @property
    def has_model(self) -> bool:
        return self._model.exists()

    def model(self, own: Any = None) -> Any:
        if not self.has_model:
            raise InputError(
                f"method {self.result.method!r} left no model to predict with; fit one, to a single output"
            )
        return models.load(self._model, own)

    @cached_property
    def question(self) -> Question:
        """A model knows its inputs' distribution in full, even one that came from a table."""
        spec = models.header(self._model) if self.has_model else self.config
        inputs, failure = inputs_from_spec(spec["inputs"], spec.get("copula")), self.config["failure"]
        return Question(inputs, criteria(**failure), str(failure.get("system", "series")).casefold() == "series")

    def runs(self) -> tuple[Tensor, Tensor]:
        """Those in the journal, if there is one, with NaN for a run that gave no number."""
        records = read_journal(self._folder.journal)[1] if self._folder.journal.exists() else {}
        kept = [records[run] for run in sorted(records)[: self.result.n_evaluations]]
        blank = (math.nan,) * max(len(self.result.outputs), 1)
        x, y = [record.x for record in kept], [blank if r.outcome.error else r.outcome.y for r in kept]
        return torch.tensor(x, dtype=torch.float64, device="cpu"), torch.tensor(y, dtype=torch.float64, device="cpu")
