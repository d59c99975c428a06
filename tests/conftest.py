from pathlib import Path

import matplotlib
import pytest
import torch
from hypothesis import settings

import torchrel as tr
from torchrel.report import page

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the tests run in parallel processes


@pytest.fixture(autouse=True)
def _reports_without_figures(request, monkeypatch):
    """Figures take seconds for each run folder, and have tests of their own."""
    if request.path.name != "test_report.py":
        monkeypatch.setattr(page, "_images", lambda _: {"images": [], "missing": []})


@pytest.fixture(params=[tr.GLaM, tr.SPCE], ids=["glam", "spce"], scope="session")
def kind(request):
    return request.param


@pytest.fixture(scope="session")
def beam_result(kind):
    problem = tr.benchmark("beam")
    return tr.emulate(problem, kind(problem.inputs), n=2000, seed=0)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real tables are not part of the project")
    return folder
