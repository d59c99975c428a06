"""Cells from text: CSV, TSV, space-aligned tables and OpenFAST output. Whole columns are split at once, by Arrow."""

import csv
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchrel.errors import InputError
from torchrel.tables.header import COMMENT, SEARCHED, Cells, Wanted, is_units, not_found
from torchrel.tables.numbers import looks_numeric

_SEPARATORS = ("\t", ";", ",", "|", " ", "  ")  # the last two: any white space, and two spaces or more
_WIDE = r"\s{2,}|\t"
_WORD = re.compile(r"""("[^"]*"|'[^']*')(?!\S)|(?:\([^)]*\)|\[[^\]]*\]|\S)+(?: [(\[][^)\]]*[)\]](?!\S))?""")


def _split(line: str, separator: str) -> list[str]:
    if separator == "  ":
        return re.split(_WIDE, line.strip())
    line = line.replace("\t", " ").strip() if separator == " " else line
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])


def _headers(line: str, separator: str) -> Iterator[list[str]]:
    """The ways to read a line as names. Between spaces, a name may hold spaces itself, as in ``U [m/s]``."""
    for text in dict.fromkeys([line, re.sub(COMMENT, "", line)]):
        yield _split(text, separator)
        if separator == " ":
            yield re.split(_WIDE, text.strip())
            yield [word[0].strip("\"'") for word in _WORD.finditer(text)]


def _is_comment(line: str) -> bool:
    return bool(re.match(COMMENT, line)) and not re.match(r"\s*#(N/A|[A-Z/0]+[!?])", line)  # Excel's errors are cells


def _layouts(lines: list[str], wanted: Wanted, separators: Sequence[str]) -> Iterator[tuple[int, int, str, list[str]]]:
    """Each line that names all the columns: its number, that of the first row of data, the separator and the names."""
    hints = [name.split()[0].casefold() for name in wanted.names if name.isascii() and name.split()]
    for at, line in enumerate(lines):
        for separator in separators if not hints or any(hint in line.casefold() for hint in hints) else ():
            for header in _headers(line, separator):
                if wanted.missing(header):
                    continue
                used, start, skipped = [places[0] for places in wanted.matches(header).values()], at + 1, 0
                while start < len(lines):
                    row = _split(lines[start], separator)
                    if any(map(str.strip, row)) and not (_is_comment(lines[start]) and len(row) != len(header)):
                        if skipped == 2 or not is_units(row, used):
                            break
                        skipped += 1
                    start += 1
                if start == len(lines) or separator.strip(" ") or len(row) == len(header):
                    yield at, start, separator, header


def _layout(lines: list[str], wanted: Wanted, separators: Sequence[str]) -> tuple[int, str, list[str]]:
    """A title may mention the columns too, so the header is the candidate nearest above the first numbers."""

    def rank(layout: tuple[int, int, str, list[str]]) -> tuple[bool, int, int]:
        at, start, separator, header = layout
        row = _split(lines[start], separator) if start < len(lines) else []
        used = [row[places[0]] for places in wanted.matches(header).values() if places[0] < len(row)]
        return not any(looks_numeric(used)), start, -at

    if found := list(_layouts(lines, wanted, separators)):
        return min(found, key=rank)[1:]
    rows = (row for line in lines[:50] for separator in separators for row in _headers(line, separator))
    if any(all(looks_numeric(row)) for separator in separators if (row := _split(lines[0], separator))):
        rows = iter(())  # type: ignore[assignment]
    raise not_found(rows, wanted)


def _rows(lines: pa.Array, separator: str) -> tuple[pa.Array, np.ndarray]:
    """Lists of cells, and the line on which each begins."""
    if separator == "  " or not pc.any(pc.match_substring(lines, '"')).as_py():
        if separator.strip(" "):
            return pc.split_pattern(lines, separator), np.arange(len(lines))
        lines = pc.utf8_trim_whitespace(lines)
        rows = pc.ascii_split_whitespace(lines) if separator == " " else pc.split_pattern_regex(lines, _WIDE)
        return rows, np.arange(len(lines))
    texts = (line.replace("\t", " ").strip() if separator == " " else line for line in lines.to_pylist())
    # A comment's stray quote must not swallow the lines after it.
    texts = (line.replace('"', "") if line[:1] in "#%/!" else line for line in texts)
    reader, rows, starts = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=False), [], [0]
    try:
        for row in reader:
            if reader.line_num > starts[-1] + 1 and max(cell.count(separator) for cell in row) >= max(len(row), 3):
                raise csv.Error
            rows.append(row or [""])
            starts.append(reader.line_num)
    except csv.Error:
        line = lines[starts[-1]].as_py()[:60]
        raise InputError(f"a quote in {line!r} is not closed, and would hide the rows after it; repair it") from None
    return pa.array(rows, pa.list_(pa.large_string())), np.array(starts[:-1])


def cells(text: str, wanted: Wanted, separator: str | None, header: Sequence[str] | None) -> Cells:
    """With ``header`` given, the file has none of its own."""
    lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
    head = lines[:SEARCHED].to_pylist()
    if declared := re.fullmatch(r'\s*"?sep=(.)"?[\s,;]*', head[0], re.IGNORECASE):
        separator, head[0] = separator or declared[1], ""
    separators = [separator] if separator else _SEPARATORS
    if header:
        start = next((k for k, line in enumerate(head) if line.strip() and not _is_comment(line)), len(head))
        first, names = "".join(head[start : start + 1]), list(header)
        separator = min(separators, key=lambda s: abs(len(_split(first, s)) - len(names)))
    else:
        start, separator, names = _layout(head, wanted, separators)
    positions, lines = wanted.positions(names), lines[start:]
    rows, starts = _rows(lines, separator)
    flat, offsets = rows.flatten(), np.asarray(rows.offsets, dtype=np.int64)
    widths, lines = np.diff(offsets), lines.take(starts)

    def column(k: int) -> pa.Array:
        return pc.fill_null(flat.take(pa.array(offsets[:-1] + k, mask=widths <= k)), "")

    is_left_out = pc.equal(pc.utf8_trim(lines, f' \t\u00a0"{separator}'), "").to_numpy(False).copy()
    marked = np.flatnonzero(pc.match_substring_regex(lines, COMMENT).to_numpy(False))
    # If all rows are marked, or their first column is unused and they are whole, the mark is part of a label.
    is_label = 0 not in positions.values() and (widths[marked] == len(names)).sum() == (~is_left_out).sum()
    is_left_out[marked] = [not is_label and _is_comment(line) for line in lines.take(marked).to_pylist()]
    columns = {name: column(k) for name, k in positions.items()}
    repeats = [pc.equal(pc.utf8_trim_whitespace(columns[name]), names[k].strip()) for name, k in positions.items()]
    is_left_out |= np.all([repeat.to_numpy(False) for repeat in repeats], 0)  # files joined end to end

    misshapen = widths != len(names) if not separator.strip(" ") else np.zeros(len(widths), bool)
    for k in range(len(names), min(int(widths.max(initial=0)), len(names) + 50)):
        misshapen |= pc.not_equal(pc.utf8_trim_whitespace(column(k)), "").to_numpy(False)
    kept = ~is_left_out
    columns = {name: values.filter(kept) for name, values in columns.items()}
    return Cells(columns, (starts + start + 1)[kept], "line", misshapen[kept], separator)
