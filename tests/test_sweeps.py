import json

import pandas as pd
import pytest
from typer.testing import CliRunner

import torchrel as tr
from torchrel.cli import app

SWEEP = {"problem": "x_sin_x", "seed": 0, "method": {"name": "mcs"}, "repeats": 40, "sweep": {"method.n": [100, 1600]}}


def test_repeats_are_independent_and_summarised():
    found = tr.run(SWEEP)
    assert found.studies["seed"].is_unique
    exact = tr.benchmark("x_sin_x").exact_pf
    binomial = [((1 - exact) / exact / n) ** 0.5 for n in (100, 1600)]
    assert found.summary["method.n"].tolist() == [100, 1600]
    assert found.summary["error"].tolist() == pytest.approx(binomial, rel=3 / 80**0.5)
    assert found.summary["coverage"].min() >= 0.85


def test_a_sweep_grows_without_redoing_a_study_and_on_any_workers(tmp_path):
    tr.run(SWEEP | {"repeats": 1, "sweep": {"method.n": [1600]}}, out=tmp_path)
    (result,) = tmp_path.glob("*/result.json")
    written = result.stat().st_mtime_ns
    grown = tr.run(SWEEP, ["repeats=3", "executor.workers=2"], out=tmp_path)
    assert result.stat().st_mtime_ns == written
    pd.testing.assert_frame_equal(grown.studies.drop(columns="folder"), tr.run(SWEEP, ["repeats=3"]).studies)
    assert pd.read_csv(tmp_path / "studies.csv")["pf"].tolist() == pytest.approx(grown.studies["pf"].tolist())
    with pytest.raises(tr.InputError, match="different study"):
        tr.run(SWEEP, ["failure.below=1"], out=tmp_path)


def test_the_command_prints_a_sweep_over_problems():
    arguments = ["run", "sweep.problem=[beam, x_sin_x]", "method={name: mcs, n: 100}", "--json"]
    printed = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
    assert [row["exact_pf"] for row in printed["studies"]] == pytest.approx([1.01855e-3, 0.545097])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"repeats": 60_000}, "120,000 studies"),
        ({"sweep": {"method.n": []}}, "give each key a value"),
        ({"sweep": {"method.n": [100, -1]}}, "sweep at .*-1"),
        ({"sweep": {"method.m": [100]}}, "unknown key 'm'"),
        ({"sweep": {"seed": [1, 2]}}, "use repeats for seeds"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_study(tmp_path, change, message):
    with pytest.raises(tr.InputError, match=message):
        tr.run(SWEEP | change, out=tmp_path)
    assert not list(tmp_path.iterdir())
