"""The random choices behind the runs in a journal, for methods that cannot go on from the runs alone.

A chain needs to know which state a run was proposed from, and importance sampling which density drew it. A seed gives
those back only on the same device and with the same libraries. This file gives them back anywhere.
"""

import json
from pathlib import Path
from typing import Any

from torchrel.files import write_from

FORMAT, DRAWS_FILE = 1, "draws.jsonl"


class Draws:
    """One JSON line for each choice, in the order in which a study makes them."""

    def __init__(self, path: Path) -> None:
        self._path, self._length = path, 0
        lines = path.read_bytes().splitlines(keepends=True) if path.exists() else []
        self._unread = [line for line in reversed(lines) if line.endswith(b"\n")]

    def replayed(self, occasion: str, fresh: list[Any]) -> list[Any]:
        """What was drawn on this occasion before; or else the ``fresh`` values, which are then stored."""
        try:
            stored = json.loads(self._unread[-1])
            if (stored["format"], stored["occasion"]) == (FORMAT, occasion):
                values = list(stored["values"])
                self._length += len(self._unread.pop())
                return values
        except (IndexError, ValueError, KeyError, TypeError):
            pass
        self._unread = []
        line = json.dumps({"format": FORMAT, "occasion": occasion, "values": fresh}) + "\n"
        self._length = write_from(self._path, self._length, line)
        return fresh

    def forget_later_ones(self) -> None:
        """They may depend on a run that is about to be made again, with another outcome."""
        if self._unread:
            self._unread = []
            write_from(self._path, self._length, "")
