"""Numeric columns by name, from any supported file. No row is dropped or misread in silence."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
import pyarrow as pa
from pydantic import Field

from torchrel.arguments import checked
from torchrel.errors import InputError, located
from torchrel.tables import binary, delimited
from torchrel.tables.header import Cells, Wanted
from torchrel.tables.numbers import Decimal, parsed
from torchrel.tables.text import decoded, read_bytes


class Options:
    """What settles a file that is ambiguous; :meth:`Table.read` describes them."""

    @checked
    def __init__(
        self,
        *,
        separator: Annotated[str, Field(pattern=r'^[^"\w\r\n.]$')] | None = None,
        decimal: Decimal | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        header: list[str] | None = None,
        on_error: Literal["stop", "skip"] = "stop",
    ) -> None:
        self.separator, self.decimal, self.encoding = separator, decimal, encoding
        self.sheet, self.header, self.on_error = sheet, header, on_error


class Columns(NamedTuple):
    """The numbers, and where the rows are that were skipped."""

    values: dict[str, np.ndarray]
    skipped: tuple[str, ...]


def _cells(data: bytes, wanted: Wanted, options: Options) -> Cells:
    """A file is known by its content, whatever its name."""
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"\x89HDF", b"MATLAB")):
        raise InputError("this kind of file is not supported; save it as CSV, xlsx, Parquet or npz")
    if not data.startswith((b"PAR1", b"PK\x03\x04")):
        text = decoded(data, options.encoding, wanted.names)
        if not text or text.isspace():
            return Cells({name: pa.array([], pa.string()) for name in wanted.names}, np.zeros(0), "", np.zeros(0, bool))
        return delimited.cells(text, wanted, options.separator, options.header)
    try:
        if data.startswith(b"PAR1"):
            return binary.parquet(data, wanted)
        if all(name.endswith(".npy") for name in zipfile.ZipFile(pa.BufferReader(data)).namelist()):
            return binary.npz(data, wanted)
        return binary.xlsx(data, wanted, options.sheet, options.header)
    except InputError:
        raise
    except Exception as error:  # each of these libraries has its own many errors for a damaged file
        raise InputError(f"the file is damaged, or no xlsx, Parquet or npz table ({error}); save it again") from None


def _numbers(cells: Cells, decimal: Decimal | None) -> dict[str, np.ndarray]:
    texts, found = {}, {}
    for name, column in cells.columns.items():
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            found[name] = column.cast(pa.float64(), safe=False).fill_null(np.nan).to_numpy()
        elif pa.types.is_nested(column.type):
            raise InputError(f"column {name!r} holds lists; save one number a run")
        else:
            texts[name] = column.cast(pa.large_string()).fill_null("")
    found |= parsed(texts, decimal, is_continental=cells.separator == ";")
    return {name: found[name] for name in cells.columns}


def _refusal(cells: Cells, values: dict[str, np.ndarray], bad: np.ndarray) -> InputError:
    first = int(bad.argmax())
    where, count = f"{cells.unit} {cells.places[first]}", f"{bad.sum():,} of {len(bad):,} rows"
    if cells.misshapen[first]:
        return InputError(
            f"the cells on {where} do not match the header's columns ({count} are bad); repair them, or set separator. "
            "Numbers with commas need quotes or semicolons between them"
        )
    name = next(name for name in values if not np.isfinite(values[name][first]))
    cell = cells.columns[name][first].as_py()
    found = "is empty" if cell is None or not str(cell).strip() else f"holds {str(cell).strip()[:40]!r}"
    return InputError(
        f"column {name!r} {found} on {where} ({count} lack a finite number); repair them, or set on_error to 'skip'"
    )


def read_columns(
    path: Path, wanted: Sequence[str], optional: Sequence[str] = (), options: Options | None = None
) -> Columns:
    """The columns that are ``wanted``, of which those that are ``optional`` may be absent."""
    options = options or Options()
    with located(str(path)):
        cells = _cells(read_bytes(path), Wanted(wanted, optional), options)
        values = _numbers(cells, options.decimal)
        bad = cells.misshapen | ~np.all([np.isfinite(column) for column in values.values()], 0)
        # A row with too many or too few cells is a sign that the whole file is split wrongly, so it is never skipped.
        if (stopping := bad if options.on_error == "stop" else cells.misshapen).any():
            raise _refusal(cells, values, stopping)
        values = {name: column[~bad] for name, column in values.items()}
        if len(bad) - bad.sum() > 5 and all(map(_ends_in_total, values.values())):
            raise InputError(f"{cells.unit} {cells.places[~bad][-1]} is the sum of the rows above it; remove it")
    return Columns(values, tuple(f"{cells.unit} {place}" for place in cells.places[bad]))


def _ends_in_total(column: np.ndarray) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(column[-1] != 0 and abs(column[:-1].sum() - column[-1]) <= 1e-3 * abs(column[-1]))
