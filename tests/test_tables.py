import pytest

import torchrel as tr
from torchrel.tables.reading import read_columns

CLEAN = "id,wind speed,load\na,1.5,0.1\nb,2.5,3e4\n"


def read(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return {
        name: column.tolist()
        for name, column in read_columns(tmp_path / "t.csv", ["wind speed", "load"]).values.items()
    }


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", ",\n"),
        "\n" + CLEAN + ",,\n",
        CLEAN.replace("wind speed", '"wind speed"').replace(",", "   "),
        CLEAN.upper(),
        CLEAN.replace(",", ",,"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
    ],
)
def test_forms_of_one_table(tmp_path, content):
    assert read(tmp_path, content) == {"wind speed": [1.5, 2.5], "load": [0.1, 3e4]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (CLEAN.replace("load", "loads"), "did you mean 'loads'"),
        ("A title\n" + CLEAN, "remove the lines above the header"),
        (CLEAN + "c,1,1\n" * 4 + "Total,8,30004.1\n", "line 8 is the sum"),
        (CLEAN.replace("id", "load"), "two columns are called 'load'"),
        (CLEAN.replace("3e4", ""), "column 'load' is empty on line 3"),
        (CLEAN.replace("3e4", "inf"), "on line 3"),
        (CLEAN.replace("0.1", "crashed"), "holds 'crashed' on line 2"),
        (CLEAN + "NaN,NaN,NaN\n", "on line 4"),
        (CLEAN.replace("0.1", "True").replace("3e4", "False"), "holds 'True'"),
        (CLEAN.replace(",", ";").replace(".", ","), "decimal point"),
        (CLEAN.replace("1.5", "1,5"), "do not match the header"),
        (CLEAN.replace("2.5", "2,5"), "do not match the header"),
        (CLEAN.replace("a,", "é,").encode("cp1252"), "save it as UTF-8"),
    ],
)
def test_no_row_is_dropped_or_misread_in_silence(tmp_path, content, message):
    with pytest.raises(tr.InputError, match=message):
        read(tmp_path, content)


def test_names_that_differ_only_in_case_do_not_share_a_column(tmp_path):
    (tmp_path / "t.csv").write_text("b,y\n1,2\n")
    with pytest.raises(tr.InputError, match="unknown column 'B'"):
        read_columns(tmp_path / "t.csv", ["b", "B", "y"])


def test_a_constant_input_needs_no_column_but_uses_one_that_is_there(tmp_path):
    (tmp_path / "t.csv").write_text("U,k,y\n1,7,2\n")
    inputs = tr.Inputs({"u": tr.Normal(mean=0, std=1), "k": 3.0, "m": 4.0})
    table = tr.Table.read(tmp_path / "t.csv", inputs, "y", {"u": "U"})
    assert inputs.columns(table.x).tolist() == [[1, 7, 4]]
