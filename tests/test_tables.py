import pytest

import torchrel as tr
from torchrel.tables import read_columns

CLEAN = "id,wind speed,load\na,1.5,0.1\nb,2.5,3e4\n"


def read(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return {name: column.tolist() for name, column in read_columns(tmp_path / "t.csv", ["wind speed", "load"]).items()}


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
        (CLEAN.replace("load", "Load"), "did you mean 'Load'"),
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
