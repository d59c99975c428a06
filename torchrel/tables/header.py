"""Which row names the columns, and where the data begin below it."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from torchrel.errors import InputError, unknown
from torchrel.tables.numbers import looks_numeric

SEARCHED = 300  # rows in which the header is looked for
COMMENT = r"^\s*(?:#+|%+|//|!)"
_MISSING = re.compile(r"#.*|[-+]?(nan|nat|inf\w*)|n/?a|null|none|missing|err\w*|fail\w*|crash\w*|true|false|\?+", re.I)


@dataclass(frozen=True)
class Cells:
    """The wanted columns of a file, as text or as numbers.

    Attributes:
        places: Where each row is in the file, counted from 1, in ``unit``s.
        misshapen: Rows whose cells do not match the header, so that none of them can be trusted.
    """

    columns: dict[str, pa.Array]
    places: np.ndarray
    unit: str
    misshapen: np.ndarray
    separator: str = ""


@dataclass(frozen=True)
class Wanted:
    """The columns to read. Those that are ``optional`` may be absent."""

    names: Sequence[str]
    optional: Sequence[str] = ()

    def matches(self, header: Sequence[str]) -> dict[str, list[int]]:
        """Where each name is: as written or else in any letter case, unless case tells wanted names apart."""
        plain, found = [_plain(name) for name in header], {}
        for name in self.names:
            found[name] = [k for k, other in enumerate(plain) if other == _plain(name)]
            if not found[name] and sum(other.casefold() == name.casefold() for other in set(self.names)) == 1:
                found[name] = [k for k, other in enumerate(plain) if other.casefold() == _plain(name).casefold()]
        return {name: places for name, places in found.items() if places}

    def missing(self, header: Sequence[str]) -> list[str]:
        found = self.matches(header)
        return [name for name in self.names if name not in found and name not in self.optional]

    def positions(self, header: Sequence[str]) -> dict[str, int]:
        for name in self.missing(header):
            raise unknown("column", name, filter(None, map(_plain, header)))
        found = self.matches(header)
        for name in found:
            if len(found[name]) > 1:
                raise InputError(f"two columns are called {name!r}; rename one")
        return {name: places[0] for name, places in found.items()}


def _plain(name: str) -> str:
    visible = "".join(letter for letter in unicodedata.normalize("NFKC", name) if unicodedata.category(letter) != "Cf")
    return " ".join(visible.split()).removeprefix("'")  # a spreadsheet's mark for text


def is_units(row: Sequence[str], used: Sequence[int]) -> bool:
    """Whether a row below the header holds units or a ruler. A run whose numbers are missing must not pass for one."""
    cells = [cell.strip() for cell in row]
    is_bracketed = any(cell[:1] in ("(", "[") for cell in cells)
    numbers = [cell for cell, is_number in zip(cells, looks_numeric(cells), strict=True) if is_number]
    if set(numbers) - ({"1"} if is_bracketed else set()):
        return False
    own = [cells[k] for k in used if k < len(cells)]
    return any(own) and not any(_MISSING.fullmatch(cell) for cell in own)


def not_found(rows: Iterator[Sequence[str]], wanted: Wanted) -> InputError:
    """The error for a file in which no row names all the columns, from its rows as each layout would split them."""
    named = [row for row in rows if (cells := [c for c in row if c.strip()]) and not any(looks_numeric(cells))]
    if not named:
        return InputError("no row names the columns; add a header line, or list the names under header")
    best = min(named, key=lambda row: (len(wanted.missing(row)), -len(row)))
    if missing := wanted.missing(best):
        return unknown("column", missing[0], filter(None, map(_plain, best)))
    return InputError("the rows do not match the header's columns; set separator, or put names with spaces in quotes")
