"""A clean table of runs, and ways to save and to read it."""

import io

import numpy as np
import openpyxl
import pandas as pd

from torchrel.tables.reading import Options, read_columns

NAMES = ["span", "load", "sag"]


def runs(n=60, seed=0):
    rng = np.random.default_rng(seed)
    span, load = rng.uniform(4, 9, n), rng.gamma(9, 2, n)
    return pd.DataFrame({"span": span, "load": load, "sag": span * load / 40 + rng.normal(0, 0.4, n)}).round(4)


RUNS = runs()
NUMBERED = RUNS.rename_axis("run").reset_index()


def text(scaling=RUNS, **how):
    return scaling.to_csv(**{"index": False, "lineterminator": "\n"} | how)


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def rows_of(scaling):
    return [list(scaling), *scaling.astype(object).to_numpy().tolist()]


def workbook(merged=(), **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows_of(rows) if isinstance(rows, pd.DataFrame) else rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    return written(book.save)


def read(folder, content, names=NAMES, **options):
    """The table as a data frame, and the remarks on it."""
    (folder / "t").write_bytes(content.encode() if isinstance(content, str) else content)
    values, remarks = read_columns(folder / "t", names, options=Options(**options))
    return pd.DataFrame(values), remarks


def is_same(found, expected=RUNS):
    return found.shape == expected.shape and np.allclose(found, expected, rtol=1e-6, atol=0)


def is_read_as(folder, content, expected=RUNS, **options):
    """Whether the numbers come back, with nothing to remark."""
    found, remarks = read(folder, content, list(expected), **options)
    assert remarks == ((), ())
    return is_same(found, expected)
