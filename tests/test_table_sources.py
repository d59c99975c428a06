"""Tables from named arrays, from two sheets and from run folders, and what the studies and commands make of them."""

import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from tabular import NAMES, NUMBERED, RUNS, is_read_as, is_same, read, rows_of, text, workbook, written
from toys import UNIT, line
from typer.testing import CliRunner

import torchrel as tr
from torchrel.cli import app
from torchrel.simulators.journal import Record, write_journal
from torchrel.simulators.tasks import Outcome

VECTORS = {name: RUNS[name].to_numpy() for name in NAMES}
MATRIX = RUNS.to_numpy()
RECORDS = np.asarray(RUNS.to_records(index=False))


def mat(variables, **how):
    return written(lambda file: savemat(file, variables, **how))


def hdf5(datasets, attributes=None, **how):
    def write(file):
        with h5py.File(file, "w", **how) as root:
            root.update(datasets)
            for path, values in (attributes or {}).items():
                root[path].attrs.update(values)

    return written(write)


def mat73(variables, kind=b"double"):
    """As MATLAB 7.3 lays a file out: a header of its own, and each array transposed and with its class."""
    stored = {path: np.atleast_2d(array).T for path, array in variables.items()}
    data = hdf5(stored, {path: {"MATLAB_class": np.bytes_(kind)} for path in stored}, userblock_size=512)
    return b"MATLAB 7.3 MAT-file".ljust(512) + data[512:]


def below(group, arrays=VECTORS):
    return {f"{group}/{name}": array for name, array in arrays.items()}


PANDAS = {
    "runs/axis1": np.arange(60),
    "runs/block0_items": np.array([b"sag", b"span", b"load"]),
    "runs/block0_values": MATRIX[:, [2, 0, 1]],
}
ARRAYS = {
    "mat rows": (mat(VECTORS | {"title": "May", "g": 9.81}), {}),
    "mat columns": (mat(VECTORS, oned_as="column", do_compression=True), {}),
    "mat struct": (mat({"study": {"runs": VECTORS, "seed": 1}}), {}),
    "mat struct array": (mat({"runs": RECORDS}), {}),
    "mat structs": (mat({"x": {"span": RUNS.span.to_numpy(), "load": RUNS.load.to_numpy()}, "sag": MATRIX[:, 2]}), {}),
    "mat cells": (mat({name: column.astype(object) for name, column in VECTORS.items()}), {}),
    "mat matrix": (mat({"data": MATRIX, "names": np.array(NAMES, object)}), {"header": NAMES}),
    "mat wide matrix": (mat({"data": MATRIX.T}), {"header": NAMES}),
    "mat matrix and vector": (mat({"X": MATRIX[:, :2], "sag": MATRIX[:, 2]}), {"header": NAMES[:2]}),
    "mat, one of two matrices": (mat({"old": -MATRIX, "new": MATRIX}), {"header": NAMES, "sheet": "new"}),
    "7.3 vectors": (mat73(VECTORS), {}),
    "7.3 struct": (mat73(below("runs")), {}),
    "7.3 matrix": (mat73({"data": MATRIX}), {"header": NAMES}),
    "hdf5 vectors": (hdf5({name: column.astype(">f4") for name, column in VECTORS.items()}), {}),
    "hdf5 group": (hdf5(below("a/b") | {"mesh": np.ones((4, 4, 4)), "c/sag": [1.0]}), {}),
    "hdf5, one of two groups": (hdf5(below("new") | below("old", dict.fromkeys(NAMES, (1, 2)))), {"sheet": "/new"}),
    "hdf5 compound": (hdf5({"runs": RECORDS}), {}),
    "hdf5 matrix": (hdf5({"runs": MATRIX}), {"header": NAMES}),
    "hdf5 of pandas": (hdf5(PANDAS, {"runs": {"nblocks": 1}}), {"header": NAMES}),
    "netcdf, packed": (
        hdf5(VECTORS | {"sag": (RUNS.sag * 1e4).round().astype("i4")}, {"sag": {"scale_factor": 1e-4}}),
        {},
    ),
    "npy matrix": (written(lambda file: np.save(file, MATRIX)), {"header": NAMES}),
    "npy records": (written(lambda file: np.save(file, RECORDS)), {}),
}


@pytest.mark.parametrize("form", ARRAYS)
def test_named_arrays(tmp_path, form):
    content, options = ARRAYS[form]
    assert is_read_as(tmp_path, content, **options)


def test_a_square_matrix_of_matlab_has_a_row_for_each_run(tmp_path):
    for save in (mat, mat73):
        assert is_read_as(tmp_path, save({"data": MATRIX[:3]}), RUNS[:3], header=NAMES)


def test_a_path_tells_arrays_of_one_name_apart(tmp_path):
    content = mat(
        {"span": MATRIX[:, 0], "load": MATRIX[:, 1], "fine": {"sag": MATRIX[:, 2]}, "coarse": {"sag": MATRIX[:, 0]}}
    )
    with pytest.raises(tr.InputError, match="'fine/sag' and 'coarse/sag' are both called 'sag'"):
        read(tmp_path, content)
    assert is_read_as(tmp_path, content, RUNS.rename(columns={"sag": "fine.sag"}))


def with_an_empty_field():
    records = RECORDS.astype([(name, object) for name in NAMES])
    records["sag"][4] = np.zeros((0, 0))
    return mat({"runs": records})


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (mat({"data": MATRIX}), {}, "matrix 'data', list its columns' names under header"),
        (mat({"X": MATRIX[:, :2], "Y": MATRIX[:, 2]}), {"header": NAMES}, r"3 columns \('X' is \(60, 2\)\)"),
        (mat({"a": MATRIX, "b": MATRIX}), {"header": NAMES}, "set sheet"),
        (mat({"a": VECTORS, "b": VECTORS}), {}, "set sheet"),
        (mat(VECTORS | {"sag": MATRIX[1:, 2]}), {}, "59 and 60 rows"),
        (mat(VECTORS | {"sag": MATRIX[:, 2] * 1j}), {}, "complex"),
        (mat(VECTORS | {"sag": MATRIX}), {}, r"shape \(60, 3\)"),
        (with_an_empty_field(), {}, "'sag' holds 'nan' on row 5"),
        (mat(VECTORS)[:-100], {}, "damaged"),
        (mat73({name: np.arange(65, 70, dtype="u2") for name in NAMES}, b"char"), {}, "holds 'ABCDE'"),
        (hdf5(VECTORS)[:-100], {}, "damaged"),
        (hdf5(VECTORS, {"sag": {"_FillValue": RUNS.sag[2]}}), {}, "'sag' holds 'nan' on row 3"),
        (hdf5({"#subsystem#/MCOS": [1], "T": [1, 2]}), {}, "writetable"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_arrays_that_are_no_table_name_the_cause(tmp_path, content, options, message):
    with pytest.raises(tr.InputError, match=message):
        read(tmp_path, content, **options)


def test_hdf5_without_its_library_names_the_extra(tmp_path, monkeypatch):
    content = mat73(VECTORS)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(tr.InputError, match=r"h5py.*\[hdf5\]"):
        read(tmp_path, content)


INPUTS, OUTPUTS = NUMBERED[["run", "span", "load"]], NUMBERED[["run", "sag"]]
SHUFFLED = INPUTS.sample(frac=1, random_state=0)


def as_text(frame, form):
    return frame.assign(run=frame.run.map(form.format))


@pytest.mark.parametrize(
    ("inputs", "outputs"),
    [
        (SHUFFLED, OUTPUTS),
        (as_text(SHUFFLED, "{:03d}"), OUTPUTS.astype(float)),
        (as_text(SHUFFLED, "Case-{}"), as_text(OUTPUTS, "case-{} ")),
        (SHUFFLED.assign(by="A"), OUTPUTS.assign(by="B")),
        (SHUFFLED.drop(columns="run"), RUNS[["span", "sag"]]),
        (
            SHUFFLED.assign(run=SHUFFLED.run % 6, batch=SHUFFLED.run // 6),
            OUTPUTS.assign(run=OUTPUTS.run % 6, batch=OUTPUTS.run // 6),
        ),
        ([["The design"], [], *rows_of(SHUFFLED)], [["run", "sag [mm]"], *rows_of(OUTPUTS)[1:]]),
    ],
    ids=["numbers", "padded numbers", "names", "another shared column", "an input as the key", "two columns", "titles"],
)
def test_two_sheets_are_joined_by_their_key(tmp_path, inputs, outputs):
    assert is_read_as(tmp_path, workbook(notes=[["nothing"]], design=inputs, results=outputs))


def test_replications_share_their_row_of_inputs(tmp_path):
    outputs = OUTPUTS.assign(run=OUTPUTS.run % 5)
    expected = outputs.join(INPUTS[:5].set_index("run"), on="run")[NAMES]
    assert is_read_as(tmp_path, workbook(results=outputs, design=INPUTS[:5]), expected)


@pytest.mark.parametrize(
    ("inputs", "outputs", "note"),
    [
        (RUNS[NAMES[:2]], RUNS[["sag"]], "paired in their order"),
        (SHUFFLED.rename(columns={"run": "Job"}), OUTPUTS, "paired by 'run = job'"),
        (SHUFFLED.rename(columns={"run": None}), OUTPUTS.rename(columns={"run": None}), "paired by 'column 1'"),
        (SHUFFLED, [*rows_of(OUTPUTS), ["Mean", 3.0]], "Summary rows"),
    ],
    ids=["no key", "two names", "no name", "summary"],
)
def test_a_join_notes_what_it_assumed(tmp_path, inputs, outputs, note):
    found, remarks = read(tmp_path, workbook(design=inputs, results=outputs))
    assert is_same(found)
    assert note in remarks.notes[0]


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        (RUNS[NAMES[:2]], RUNS[["sag"]][1:], "59 and 60 rows do not line up"),
        (SHUFFLED, RUNS[["sag"]], "not in the order of its 'run'"),
        (INPUTS.assign(run=INPUTS.run.clip(1)), OUTPUTS, "'run' .* recurs on sheet 'design', rows 2-3"),
        (INPUTS, OUTPUTS.assign(run=OUTPUTS.run + 100), "no value of the key 'run' in common"),
        (SHUFFLED.assign(line=range(60)), OUTPUTS.assign(line=range(60)), "pair the rows .* differently"),
        (INPUTS, OUTPUTS.assign(span=1.5), "disagree on the column 'span'"),
        (INPUTS, OUTPUTS.drop(7), "same key as sheet 'design', row 9"),
    ],
    ids=["no key", "sorted anew", "key recurs", "other keys", "two keys", "an input differs", "no response"],
)
def test_a_doubtful_join_is_refused(tmp_path, inputs, outputs, message):
    with pytest.raises(tr.InputError, match=message):
        read(tmp_path, workbook(design=inputs, results=outputs))


def test_a_run_on_one_sheet_only_can_be_skipped(tmp_path):
    found, remarks = read(tmp_path, workbook(design=INPUTS.drop(3), results=OUTPUTS.drop(7)), on_error="skip")
    assert is_same(found, RUNS.drop([3, 7]))
    assert remarks.skipped == ("sheet 'results', row 5", "sheet 'design', row 8")


def test_the_two_sheets_can_be_chosen(tmp_path):
    content = workbook(design=SHUFFLED, old=OUTPUTS.assign(sag=0), new=OUTPUTS)
    with pytest.raises(tr.InputError, match=r"set sheet to \[design, old\] or \[design, new\]"):
        read(tmp_path, content)
    assert is_read_as(tmp_path, content, sheet=["design", "new"])


def test_a_run_folder_is_a_table(tmp_path):
    records = [Record(run, [run % 2 / 4], Outcome.of((-999.0, run % 2))) for run in range(30)]
    crash, retried = Record(30, [0.5], Outcome((), "out of memory")), records[3]._replace(outcome=Outcome((), "busy"))
    write_journal(tmp_path / "journal.jsonl", ["x"], [retried, *records[::-1], crash])
    with (tmp_path / "journal.jsonl").open("a") as file:
        file.write('{"run": 31, "x": [0.')
    with pytest.raises(tr.InputError, match=r"1 of 31 runs gave no number, first run 30 \(out of memory\)"):
        tr.Table.read(tmp_path, UNIT, "y1")
    table = tr.Table.read(tmp_path, UNIT, "y1", on_error="skip")
    assert (table.x["x"].tolist(), table.y.tolist()) == ([0, 0.25] * 15, [0, 1] * 15)
    assert (table.skipped, table.notes) == (("run 30",), ())
    assert tr.Table.read(tmp_path, UNIT, "y0", on_error="skip").y.tolist() == [-999] * 30
    with pytest.raises(tr.InputError, match="unknown column 'z'; choose from: x, y0, y1"):
        tr.Table.read(tmp_path, UNIT, "z", on_error="skip")


def test_a_folder_without_runs_is_refused(tmp_path):
    with pytest.raises(tr.InputError, match=r"has no journal\.jsonl"):
        tr.Table.read(tmp_path, UNIT, "y")


def test_notes_and_declared_codes_reach_the_result_and_predict_takes_any_points(tmp_path):
    frame = pd.DataFrame(dict(zip("xy", map(np.asarray, line(60)), strict=True)))
    (tmp_path / "runs.csv").write_text(text(frame) + text(frame[:20]) + "0.5,-999\nMean,1.0\n")
    (tmp_path / "study.yaml").write_text(
        "{seed: 0, inputs: {x: {dist: uniform, lower: 0, upper: 1}}, model: {table: runs.csv, output: y}, "
        "failure: {above: 3}, method: {name: emulate, emulator: glam}}"
    )
    study, out = str(tmp_path / "study.yaml"), str(tmp_path / "out")
    said = CliRunner().invoke(app, ["run", study, "model.missing=[-999]", "model.repeats=drop", "--out", out])
    assert said.exit_code == 0, said.output
    for warning in ("Invalid runs: 1", "Summary rows: left out", "Repeated rows: "):
        assert warning in said.output

    (tmp_path / "points.csv").write_text("x\n" + "0.25\n0.75\n" * 10 + "0.5\n")
    said = CliRunner().invoke(app, ["predict", out, str(tmp_path / "points.csv")])
    assert [row.split(",")[0] for row in said.stdout.splitlines()[1:]] == ["0.25", "0.75"] * 10 + ["0.5"]
    said = CliRunner().invoke(app, ["predict", out, str(tmp_path / "points.csv"), "missing=0.5"])
    assert "line 22" in said.output
    assert said.exit_code


def test_suggest_and_a_first_design_say_what_was_left_out(tmp_path):
    x = np.linspace(0.013, 0.987, 12)
    design = pd.DataFrame({"run": range(12), "x": x, "y": x**2})
    sheets = {
        "a": design[["run", "x"]],
        "b": [*rows_of(design[["run", "y"]]), ["Mean", 0.3]],
        "old": design[["run", "y"]],
    }
    (tmp_path / "runs.xlsx").write_bytes(workbook(**sheets))
    (tmp_path / "study.yaml").write_text(
        "{seed: 0, inputs: {x: {dist: uniform, lower: 0, upper: 1}}, failure: {above: 0.81}}"
    )
    study, table = str(tmp_path / "study.yaml"), str(tmp_path / "runs.xlsx")
    for command, key, more in [
        ("suggest", "model", ["method.emulator=glam"]),
        ("run", "method.design", ["model.formula=x**2", "method.name=akmcs", "method.budget=15"]),
    ]:
        said = CliRunner().invoke(
            app, [command, study, *more, f"{key}.table={table}", f"{key}.output=y", f"{key}.sheet=[a, b]"]
        )
        assert "Summary rows: left out" in said.output
