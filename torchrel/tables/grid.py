"""A text or a sheet as rows of cells, before it is known which of them are runs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa


@dataclass(frozen=True)
class Grid:
    """Rows of text cells.

    Attributes:
        rows: A list of cells for each row.
        texts: Each row in one piece.
        places, unit: Where each row is in the file.
        separator: Empty for a sheet, which has no comments and whose cells cannot shift.
        readings: The ways in which one of the ``texts`` can be read as a header.
    """

    rows: pa.Array
    texts: pa.Array
    places: np.ndarray
    unit: str
    separator: str
    readings: Callable[[str], Iterable[list[str]]]

    @cached_property
    def offsets(self) -> np.ndarray:
        return np.asarray(self.rows.offsets, dtype=np.int64)

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.offsets)

    def column(self, position: int | np.ndarray) -> pa.Array:
        """The cell at one position, or at each row's own. It is empty where the row has none."""
        is_absent = (self.widths <= position) | (position < 0)
        return self.rows.values.take(pa.array(self.offsets[:-1] + position, mask=is_absent)).fill_null("")

    @property
    def is_aligned(self) -> bool:
        """Whether spaces part the cells, so that an empty one leaves no trace."""
        return self.separator in (" ", "  ")

    def at(self, row: int) -> str:
        return f"{self.unit} {self.places[row]}"


@dataclass(frozen=True)
class Head:
    """What stands above the first run.

    Attributes:
        names: The header.
        units: The rows between it and the first run.
        titles: The texts of the rows above the header.
    """

    names: list[str]
    units: Sequence[Sequence[str]] = ()
    titles: Sequence[str] = ()
