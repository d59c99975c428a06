"""CSV with numbers at full precision, and text that a spreadsheet cannot take for a formula."""

import csv
import io
from collections.abc import Iterable
from typing import Any


def _cell(value: Any) -> Any:
    is_formula = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r"))
    return f"'{value}" if is_formula else "" if value != value else value


def csv_text(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Text that begins like a formula gets an apostrophe in front. NaN and ``None`` are empty."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(_cell, header), *(map(_cell, row) for row in rows)])
    return text.getvalue()
