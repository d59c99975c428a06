"""The ways in which programs save a table, and in which its lines get damaged."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from tabular import NAMES, NUMBERED, RUNS, is_read_as, is_same, read, rows_of, text, workbook, written

import torchrel as tr

TOP, BOTTOM = RUNS[:25], RUNS[25:]
SWAPPED = BOTTOM[["load", "span", "sag"]]


def savetxt(frame=RUNS, **how):
    return written(lambda file: np.savetxt(file, frame, **{"header": " ".join(frame)} | how)).decode()


def body(frame=RUNS, sep=" ", **how):
    return text(frame, header=False, sep=sep, **how)


def named(*names, frame=RUNS):
    return frame.set_axis(names, axis=1)


def with_units(frame, *units):
    return ",".join(frame) + "\n" + ",".join(units) + "\n" + body(frame, ",")


def as_r_writes(sep, corner=""):
    rows = [sep.join([f'"{k + 1}"', *map(str, row)]) for k, row in enumerate(RUNS.to_numpy())]
    return corner + "\n".join([sep.join(f'"{name}"' for name in NAMES), *rows]) + "\n"


def paged(top):
    pages = [NUMBERED[k : k + 7] for k in range(0, len(RUNS), 7)]
    return "".join(top.format(k + 8) + page.to_string(index=False) + "\n" for k, page in enumerate(pages))


def zipped(name, content):
    def write(file):
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(name, content)

    return written(write)


FORMS = {
    "pandas with its index": text(index=True),
    "pandas printed": RUNS.rename_axis(columns="run").to_string(),
    "pandas, all quoted": text(quoting=csv.QUOTE_ALL),
    "pandas with two levels of names": pd.concat({"in": RUNS[NAMES[:2]], "out": RUNS[["sag"]]}, axis=1).to_csv(),
    "numpy": savetxt(),
    "numpy with commas": savetxt(delimiter=",", header=",".join(NAMES), footer="end of the runs"),
    "numpy with commas in the header alone": savetxt(header=",".join(NAMES)),
    "numpy with commas in the rows alone": savetxt(delimiter=","),
    "numpy, appended in another order": savetxt(TOP) + savetxt(SWAPPED),
    "R's write.table": as_r_writes(" "),
    "R's write.table with tabs": as_r_writes("\t"),
    "R's write.table with commas": as_r_writes(","),
    "R's write.csv": as_r_writes(",", '"",'),
    "R's write.csv2": as_r_writes(";", '"";').replace(".", ","),
    "R's respelled units": text(named("span..m.", "load..kN.", "sag..mm.")),
    "semicolons and exponents": text(RUNS, sep=";", float_format="%.5e"),
    "units in brackets": text(named("span [m]", "Load[kN]", "sag [(mm)]")),
    "units in parentheses": text(named("span (m)", "load (kN)", "sag (kN/(m s))")),
    "units after a slash": text(named("span / m", "load / kN", "sag / mm")),
    "units between spaces": "span [m] load (kN) sag [mm]\n" + body(),
    "a ruler": " span  load  sag\n ----  ----  ---\n" + body() + " ===============\n",
    "markdown": "| span | load | sag |\n|:---|---:|---|\n"
    + body(sep=" ").replace(" ", "|").replace("\n", "|\n|").join("|\n"),
    "pages": paged("\n ***** LISTING OF RESULTS *****\n\n"),
    "numbered pages": paged("\f1  SOLVER 4.2  PAGE {}\n  LOAD STEP=  1  SUBSTEP=  1\n"),
    "pages with other titles": paged("\nResults of the job on Monday\n").replace("Monday", "Friday", 3),
    "tecplot": 'TITLE = "sag, by span and load"\nVARIABLES = "span", "load", "sag"\nZONE T="a", I=60\n' + body(),
    "tecplot in zones": 'variables="span"\n"load"\n"sag [mm]"\nZONE T="a"\n I=25, J=1\n DATAPACKING=POINT\n'
    + body(TOP)
    + "ZONE I=35\n"
    + body(BOTTOM, ","),
    "header of two rows": "Inputs,,sag\nspan,load,\n" + body(sep=","),
    "another order": text(TOP) + text(SWAPPED),
    "another order and case": text(TOP) + "\n" + text(SWAPPED).upper(),
    "another order, aligned": TOP.to_string(index=False) + "\n" + SWAPPED.to_string(index=False) + "\n",
    "a further column": text(TOP) + text(NUMBERED[25:].assign(host="a")),
    "a column less": text(NUMBERED[:25].assign(seconds=7)) + text(BOTTOM),
    "units again": with_units(TOP, "m", "kN", "mm") + with_units(SWAPPED, "kN", "m", "mm"),
    "byte-order marks": text(TOP).encode("utf-8-sig") + text(SWAPPED).encode("utf-8-sig"),
    "remarks on some rows": text().replace("sag", "sag,remark").replace(f"{RUNS.sag[9]}\n", f"{RUNS.sag[9]},slow\n"),
    "a comment that mentions the columns": text(TOP) + "# load, span and sag from here on by B\n" + body(BOTTOM, ","),
    "no end of line": text(float_format="%.4f").rstrip(),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
    "zstd": pa.compress(text().encode(), "zstd", asbytes=True),
    "zip": zipped("runs.csv", text()),
    "merged header": workbook(["A1:B1", "C1:C2"], a=[["Inputs", None, "sag"], ["span", "load"], *rows_of(RUNS)[1:]]),
    "sheet in another order": workbook(a=[*rows_of(TOP), [], *rows_of(SWAPPED)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_way_of_saving_gives_the_same_numbers(tmp_path, form):
    assert is_read_as(tmp_path, FORMS[form])


def test_names_that_differ_only_in_their_numbers_may_change_places(tmp_path):
    frame = named("load1", "load2", "sag")
    assert is_read_as(tmp_path, text(frame[:0]) + text(frame[:25]) + text(frame[25:][["load2", "load1", "sag"]]), frame)


def test_a_point_before_an_exponent_is_no_thousands_mark(tmp_path):
    assert is_read_as(tmp_path, "a;b\n1.234e+00;5.678E-02\n", pd.DataFrame({"a": [1.234], "b": [0.05678]}))


def test_a_name_as_written_comes_before_one_with_a_unit(tmp_path):
    assert is_read_as(tmp_path, text(RUNS.assign(**{"sag (old)": 1})))


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (RUNS.to_string(), "taken for the row's name"),
        (RUNS.sample(frac=1, random_state=0).sort_index().to_csv(index_label=False), "taken for the row's name"),
        (text().replace("sag", "sag,seconds"), "more names than its rows have cells"),
        ("1.5,2.5,3.5\n" + text(), "line 1 stand above the header"),
        (workbook(a=[[1.5, 2.5, 3.5], *rows_of(RUNS)]), "row 1 stand above the header"),
    ],
    ids=["printed", "no index label", "a name too many", "above the header", "above a sheet's header"],
)
def test_what_was_assumed_is_noted(tmp_path, content, note):
    found, remarks = read(tmp_path, content)
    assert is_same(found)
    assert note in remarks.notes[0]


@pytest.mark.parametrize("on_error", ["stop", "skip"])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(TOP) + text(named("span", "wind", "sag", frame=BOTTOM)), "line 27 is another header.*'load'"),
        (text(TOP) + text(BOTTOM[["span", "sag"]]), "line 27 is another header.*'load'"),
        (text(TOP) + text(named("a", "b", "c", frame=BOTTOM)), "line 27 looks like a header with other names"),
        (savetxt(TOP) + savetxt(named("span", "wind", "sag", frame=BOTTOM)), "line 27 is another header"),
        (workbook(a=[*rows_of(TOP), *rows_of(BOTTOM[["span", "sag"]])]), "row 27 is another header"),
        (
            text(named("span", "load [kN]", "sag", frame=TOP)) + text(named("span", "load [N]", "sag", frame=BOTTOM)),
            "'load' changes from 'kN' to 'N' on line 27",
        ),
        (with_units(TOP, "m", "kN", "mm") + with_units(BOTTOM, "m", "kN", "m"), "'sag' changes from 'mm' to 'm'"),
        (with_units(TOP, "(m)", "(kN)", "(mm)") + "(m),(N),(mm)\n" + body(BOTTOM, ","), "changes from 'kN' to 'N'"),
        (text(RUNS.assign(other=1)).replace("sag,other", "sag [m],sag [mm]"), "name one in full"),
        (RUNS.T.to_csv(), "transpose the table"),
        ("span,load,sag\n1,2,3,5\n2,3,4,25\n3,4,5,75\n", "do not match the header"),
        ("run span load sag\n" + body(NUMBERED.assign(seconds=3)), "do not match the header"),
        ('VARIABLES = "span" "load" "sag"\nZONE I=60, DATAPACKING=BLOCK\n' + body(), "DATAPACKING=POINT"),
        ("VARIABLES = span, load, sag\nZONE N=60, E=1, F=FEPOINT\n" + body() + "1 2 3\n", "DATAPACKING=POINT"),
        (gzip.compress(text().encode())[:-40], "cut off"),
        (workbook(a=[*rows_of(RUNS), [5, 6, "=A62*B62"]]), r"'sag' have no saved values \(row 62\)"),
        (workbook(a=[*rows_of(RUNS), ["=A61", "=B61", "=C61"]]), "have no saved values"),
        (workbook(a=[NAMES, ["=1", "=2", "=3"], *rows_of(RUNS)[1:]]), "have no saved values"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_skipping_does_not_hide_a_table_that_would_be_misread(tmp_path, content, message, on_error):
    with pytest.raises(tr.InputError, match=message):
        read(tmp_path, content, on_error=on_error)


def with_saved(value):
    """A workbook with formulas in its last column, which all have this saved value."""
    source = zipfile.ZipFile(io.BytesIO(workbook(a=RUNS.assign(sag="=A2*B2"))))

    def write(file):
        with zipfile.ZipFile(file, "w") as archive:
            for name in source.namelist():
                xml = source.read(name).replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
                archive.writestr(name, xml.replace(b"<v/>", b"<v>%d</v>" % value))

    return written(write)


def test_the_zero_that_a_writer_saves_for_each_formula_is_no_value(tmp_path):
    assert is_read_as(tmp_path, with_saved(7), RUNS.assign(sag=7))
    with pytest.raises(tr.InputError, match="no saved values"):
        read(tmp_path, with_saved(0))


def test_an_input_that_is_merged_over_its_replications_holds_for_each(tmp_path):
    assert is_read_as(tmp_path, workbook(["A2:A4"], a=RUNS), RUNS.assign(span=[RUNS.span[0]] * 3 + [*RUNS.span[3:]]))


def without_cell(content, line, separator=","):
    lines = content.split("\n")
    lines[line - 1] = lines[line - 1].partition(separator)[2]
    return "\n".join(lines)


FIXED = RUNS.assign(seconds=12.5).to_string(index=False, na_rep="")
SCIENTIFIC = text(float_format="%.5e")
DAMAGED = {
    "short": (without_cell(text(RUNS.assign(seconds=12)), 31), 31),
    "short with tabs": (without_cell(text(RUNS.assign(seconds=12), sep="\t"), 31, "\t"), 31),
    "short before words": (without_cell(text(RUNS.assign(seconds=12, state="ok")), 31), 31),
    "short with a separator at the end": (without_cell(text(RUNS.assign(seconds=12)).replace("\n", ",\n"), 31), 31),
    "short first row": (without_cell(text(RUNS.assign(seconds=12)), 2), 2),
    "blank in fixed widths": (FIXED.replace(f"{RUNS.load[29]:.4f}", " " * 7), 31),
    "blank in the first row": (FIXED.replace(f"{RUNS.load[0]:.4f}", " " * 7), 2),
    "overflow in Fortran": (FIXED.replace(f" {RUNS.load[29]:.4f}", "*" * 8), 31),
    "dashes": (text(TOP) + "-,-,-\n" + body(BOTTOM[1:], ","), 27),
    "units in the first row": (text(RUNS[:0]) + "7.5 m,20.5 kN,3.5 mm\n" + body(RUNS[1:], ","), 2),
    "cut between cells": (text(RUNS.assign(seconds=12))[:-6], 61),
    "cut in the digits": (text(float_format="%.4f")[:-3], 61),
    "cut at the point": (text().rpartition(".")[0], 61),
    "cut in the exponent": (SCIENTIFIC[:-2], 61),
    "cut before the exponent": (SCIENTIFIC[:-5], 61),
}


@pytest.mark.parametrize("damage", DAMAGED)
def test_a_damaged_line_is_named_and_can_be_skipped(tmp_path, damage):
    content, line = DAMAGED[damage]
    with pytest.raises(tr.InputError, match=rf"line {line}\b"):
        read(tmp_path, content)
    found, remarks = read(tmp_path, content, on_error="skip")
    assert is_same(found, RUNS.drop(line - 2))
    assert remarks.skipped == (f"line {line}",)


def test_a_last_count_that_may_be_cut_off_is_noted(tmp_path):
    _, remarks = read(tmp_path, text(RUNS.assign(sag=range(500, 560)))[:-2])
    assert "ends in '55' on line 61" in remarks.notes[0]
