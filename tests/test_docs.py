import re
from pathlib import Path

import pytest

import torchrel as tr

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/classical.md"])
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    low, high = tr.mcs(names["problem"], n=400_000, seed=0).ci
    assert max(low, names["result"].ci[0]) < min(high, names["result"].ci[1])


def test_the_example_config(tmp_path):
    (tmp_path / "study.yaml").write_text(blocks("docs/configs.md", "yaml")[0])
    result = tr.run(tmp_path / "study.yaml")
    assert result.ci[0] < tr.run(tmp_path / "study.yaml", ["method={name: mcs, n: 1e6}"]).pf < result.ci[1]


@pytest.mark.parametrize(("name", "exact"), [("rs_stochastic", 3.15383e-3), ("four_branch", 4.457e-3)])
def test_the_shipped_configs(name, exact):
    result = tr.run(ROOT / "configs" / f"{name}.yaml", ["method.confidence=0.999"])
    assert result.ci[0] < exact < result.ci[1]
