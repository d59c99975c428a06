"""Cells from xlsx, Parquet and npz files."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from torchrel.errors import InputError, unknown
from torchrel.tables.header import SEARCHED, Cells, Wanted, is_units, not_found


def _whole(columns: dict[str, pa.Array]) -> Cells:
    sizes = {len(column) for column in columns.values()}
    if len(sizes) > 1:
        raise InputError(f"the columns have {' and '.join(map(str, sorted(sizes)))} rows; give each one number a run")
    count = max(sizes, default=0)
    return Cells(columns, np.arange(1, count + 1), "row", np.zeros(count, bool))


def parquet(data: bytes, wanted: Wanted) -> Cells:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(pa.BufferReader(data))
    names = file.schema_arrow.names
    found = {name: names[k] for name, k in wanted.positions(names).items()}
    table = file.read(list(found.values()))
    return _whole({name: table[column].combine_chunks() for name, column in found.items()})


def npz(data: bytes, wanted: Wanted) -> Cells:
    """An array for each column, or one structured array."""
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        source: Any = file
        if len(file.files) == 1 and file[file.files[0]].dtype.names:
            source = file[file.files[0]]
        names = file.files if source is file else source.dtype.names
        arrays = {name: source[names[k]] for name, k in wanted.positions(names).items()}
    for name, array in arrays.items():
        if array.shape[1:] not in ((), (1,)) or not array.ndim:
            raise InputError(f"array {name!r} has shape {array.shape}; save each column as an array of its own")
    return _whole({name: pa.array(a.ravel().astype(a.dtype.newbyteorder("="))) for name, a in arrays.items()})


def _text(value: Any) -> str:
    """A stored number is written with an exponent, so that its point cannot be taken for a thousands mark."""
    if isinstance(value, float):
        return np.format_float_scientific(value)
    return "" if value is None else str(value)


def xlsx(data: bytes, wanted: Wanted, sheet: str | None, header: Sequence[str] | None) -> Cells:
    from openpyxl import load_workbook

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets}
    if sheet is not None and sheet not in pages:
        raise unknown("sheet", sheet, pages)
    heads, found = {}, {}
    for title in pages if sheet is None else [sheet]:
        pages[title].reset_dimensions()  # some writers record too few rows
        heads[title] = [list(map(_text, row)) for row in pages[title].iter_rows(max_row=SEARCHED, values_only=True)]
        if header and any(map(any, heads[title])):
            found[title] = (0, list(header))
        for at, row in enumerate(heads[title], 1):
            if title not in found and not wanted.missing(row):
                found[title] = (at, row)
    if not found:
        raise not_found((row for rows in heads.values() for row in rows[:50]), wanted)
    if len(found) > 1:
        raise InputError(f"the sheets {', '.join(map(repr, found))} all have these columns; set sheet to one of them")
    ((title, (start, names)),) = found.items()
    positions, rows = wanted.positions(names), dict[int, list[str]]()
    for at, values in enumerate(pages[title].iter_rows(min_row=start + 1, values_only=True), start + 1):
        row = [*map(_text, values), *[""] * (len(names) - len(values))]
        is_preamble = not rows and at <= start + 3 and is_units(row, list(positions.values()))
        if any(map(str.strip, row)) and not is_preamble and row[: len(names)] != names:
            rows[at] = row
    columns = {name: pa.array([row[k] for row in rows.values()], pa.string()) for name, k in positions.items()}
    return Cells(columns, np.array(list(rows), int), "row", np.zeros(len(rows), bool))
