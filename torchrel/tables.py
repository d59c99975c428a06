"""Numeric columns from delimited text."""

import codecs
import csv
import io
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchrel.errors import InputError, located, unknown

_MARKS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def read_text(path: Path) -> str:
    """A text file in UTF-8, or in UTF-16 with a byte-order mark."""
    try:
        data = path.read_bytes()
        text = data.decode(_MARKS.get(data[:2], "utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror}); check the path") from None
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError("the file is not UTF-8 text; save it as UTF-8 (in Excel: CSV UTF-8)")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _header(line: str, wanted: Sequence[str]) -> tuple[str, list[str]]:
    """The separator that reveals most of the wanted names, else most columns, and the names it gives."""
    splits = {
        separator: [
            name.strip() for name in next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
        ]
        for separator in ",;\t| "
    }
    folded = set(map(str.casefold, wanted))
    best = max(splits, key=lambda s: (len(folded & set(map(str.casefold, splits[s]))), s != " " and len(splits[s])))
    return best, splits[best]


def _position(name: str, names: list[str], wanted: Sequence[str]) -> int | None:
    """Where a column is: by its exact name, or else in any letter case, unless case tells wanted names apart."""
    found = [k for k, other in enumerate(names) if other == name]
    if not found and sum(other.casefold() == name.casefold() for other in set(wanted)) == 1:
        found = [k for k, other in enumerate(names) if other.casefold() == name.casefold()]
    if len(found) > 1:
        raise InputError(f"two columns are called {name!r}; rename one")
    return found[0] if found else None


def _cells(text: str, separator: str, skipped: int, width: int) -> pd.DataFrame:
    """The rows below the header, indexed by their line numbers. An empty line is no row."""
    try:
        # A row longer than the header would shift or lose cells, and pandas only warns of it.
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            frame = pd.read_csv(
                io.BytesIO(text.encode()),
                sep=r"\s+" if separator == " " else separator,
                skiprows=skipped + 1,
                names=range(width),
                index_col=False,
                skip_blank_lines=False,
                keep_default_na=False,  # "NaN" stays text, so that a row of them is refused, not taken for empty
                na_values=[""],
                skipinitialspace=True,
                low_memory=False,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"the rows do not match the header's {width} columns; repair them ({reason})") from None
    frame.index += skipped + 2
    return frame[frame.notna().any(axis=1)]


def read_columns(path: Path, wanted: Sequence[str], optional: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """Columns by name, from a file whose first line names them. A cell that is no finite number is an error."""
    with located(str(path)):
        text = read_text(path).rstrip()
        skipped = len(text) - len(text.lstrip("\n"))
        line, _, body = text[skipped:].partition("\n")
        if not body:
            raise InputError("the file has no rows below its header line; add the runs")
        separator, names = _header(line[:100_000], wanted)
        positions = {name: _position(name, names, wanted) for name in wanted}
        for name in wanted:
            if positions[name] is None and name not in optional:
                if all(other in body[:10_000] for other in wanted if other not in optional):
                    raise InputError("the first line must name the columns; remove the lines above the header")
                raise unknown("column", name, names)
        frame = _cells(text, separator, skipped, len(names))
        columns = {name: _numbers(frame[k], name) for name, k in positions.items() if k is not None}
        if len(frame) > 5 and all(_ends_in_total(column) for column in columns.values()):
            raise InputError(f"line {frame.index[-1]} is the sum of the rows above it, not a run; remove it")
        return columns


def _ends_in_total(column: np.ndarray) -> bool:
    return bool(column[-1] != 0 and abs(column[:-1].sum() - column[-1]) <= 1e-3 * abs(column[-1]))


def _numbers(cells: pd.Series, name: str) -> np.ndarray:
    values = pd.to_numeric(cells if cells.dtype.kind in "iuf" else cells.astype(str), errors="coerce").to_numpy(
        dtype=np.float64
    )
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        cell = cells.iloc[bad[0]]
        found = "is empty" if pd.isna(cell) else f"holds {str(cell)!r}"
        remedy = "write numbers with a decimal point and no separators" if "," in str(cell) else "repair or remove them"
        raise InputError(
            f"column {name!r} {found} on line {cells.index[bad[0]]} "
            f"({len(bad)} of {len(values)} rows are not finite numbers); {remedy}"
        )
    return values
