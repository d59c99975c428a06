"""However a study is stopped, the same call ends with the result of an unbroken one and pays for no run twice."""

import errno
import json
import os
import signal
import subprocess
import sys
import time

import pytest

import torchrel as tr

CALLS, STOP_AT = [], []
STUDY = {
    "seed": 0,
    "inputs": {name: {"dist": "normal", "mean": 0, "std": 1} for name in "ab"},
    "model": {"python": "test_resume:noisy", "takes": "point"},
    "failure": {"above": 2.5},
    "method": {"name": "mcs", "n": 40},
}
METHODS = {
    "mcs": {"n": 60, "batch_size": 25},
    "subset": {"n": 100},
    "importance": {"n": 100},
    "akmcs": {"budget": 16},
    "sser": {"budget": 60},
    "denoise": {"budget": 30},
    "form": {},
    "sorm": {},
    "emulate": {"emulator": "glam", "n": 40},
    "active": {"emulator": "glam", "budget": 60, "importance": 25},
}


def smooth(x):
    if len(CALLS) in STOP_AT:
        STOP_AT.remove(len(CALLS))
        raise KeyboardInterrupt
    CALLS.append(tuple(x))
    return x[0] + 0.1 * x[1] ** 2


def noisy(x, generator):
    return smooth(x) + 0.3 * generator.standard_normal()


@pytest.fixture(autouse=True)
def _fresh_counts():
    CALLS.clear()
    STOP_AT.clear()


@pytest.mark.parametrize("name", METHODS)
def test_every_method_goes_on_after_ctrl_c(name, tmp_path):
    study = STUDY | {"method": {"name": name, **METHODS[name]}}
    overrides = [] if name in ("mcs", "subset", "emulate", "active", "denoise") else ["model.python=test_resume:smooth"]
    unbroken, paid = tr.run(study, overrides), CALLS.copy()
    CALLS.clear()
    STOP_AT.extend([len(paid) // 2, len(paid) - 1])
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            tr.run(study, overrides, out=tmp_path)
    assert tr.run(study, overrides, out=tmp_path).to_dict() == unbroken.to_dict()
    assert paid == CALLS


def test_a_torn_last_record_costs_one_run(tmp_path):
    whole, journal = tr.run(STUDY, out=tmp_path), tmp_path / "journal.jsonl"
    data = journal.read_bytes()
    journal.write_bytes(data[:-9] + b"\0" * 200)
    assert tr.run(STUDY, out=tmp_path) == whole
    assert (len(CALLS), journal.read_bytes()) == (41, data)
    journal.write_bytes(data.replace(b'"run": 5,', b"?"))
    with pytest.raises(tr.InputError, match="line 7 is damaged"):
        tr.run(STUDY, out=tmp_path)


def test_a_full_disk_stops_the_study_and_loses_nothing(tmp_path, monkeypatch):
    def full(descriptor):
        if len(CALLS) == 20:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size - 10)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(tr.InputError, match=r"No space left.*make room") as caught:
            tr.run(STUDY, out=tmp_path)
    assert len(caught.value.runs[0]) == len(CALLS) == 20
    resumed = tr.run(STUDY, out=tmp_path)
    assert len(CALLS) == 41
    assert resumed == tr.run(STUDY)


@pytest.mark.parametrize(
    ("method", "small", "large"),
    [("{name: active, emulator: glam}", 32, 50), ("{name: mcs}", 100, 300), ("{name: subset, n: 100}", 150, 5000)],
)
def test_a_larger_budget_extends_a_finished_study(tmp_path, method, small, large):
    def study(budget, out):
        return tr.run(STUDY | {"method": {}}, [f"method={method}", f"method.budget={budget}"], out=out)

    first, longer = study(small, tmp_path), study(large, tmp_path)
    assert first.n_evaluations < longer.n_evaluations == len(CALLS)
    assert longer.pf == study(large, None).pf
    with pytest.raises(tr.InputError, match="its budget was larger"):
        study(small, tmp_path)


def test_a_journal_in_python_serves_one_study_only(tmp_path):
    inputs = tr.Inputs({name: tr.Normal(mean=0, std=1) for name in "ab"})
    problem = tr.Problem(inputs, tr.Simulator(noisy, takes="point", journal=tmp_path / "runs.jsonl"), above=1)
    assert tr.mcs(problem, n=30, seed=0) == tr.mcs(problem, n=30, seed=0)
    with pytest.raises(tr.InputError, match="other points"):
        tr.mcs(problem, n=30, seed=1)
    assert len(CALLS) == 30


def test_a_vectorised_model_writes_no_journal_unless_asked(tmp_path):
    study = STUDY | {"model": {"formula": "a + b"}}
    assert tr.run(study, out=tmp_path / "plain") == tr.run(study, ["model.journal=true"], out=tmp_path / "kept")
    assert [(tmp_path / name / "journal.jsonl").exists() for name in ("plain", "kept")] == [False, True]


SOLVER = """
import os, random, sys, time
home, x, seed = sys.argv[1:]
with open(home + "/started", "a") as log:
    log.write(x + "\\n")
while os.path.exists(home + "/hold") and len(open(home + "/started").readlines()) > 10:
    time.sleep(0.02)
print(float(x) + random.Random(seed).gauss(0, 1))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.parametrize(("how", "code"), [("SIGKILL", -9), ("SIGTERM", 130)])
def test_a_killed_process_repeats_only_the_runs_in_flight(tmp_path, how, code):
    (tmp_path / "solver.py").write_text(SOLVER)
    command = [sys.executable, "-S", "solver.py", str(tmp_path), "{a}", "{seed}"]
    study = STUDY | {"inputs": {"a": STUDY["inputs"]["a"]}, "model": {"command": command}, "executor": {"workers": 2}}
    config, out, started = tmp_path / "study.yaml", tmp_path / "out", tmp_path / "started"
    config.write_text(json.dumps(study | {"method": {"name": "mcs", "n": 24, "keep_runs": True}}))
    unbroken = tr.run(config, ["executor=null"])
    started.write_text("")
    (tmp_path / "hold").touch()
    with subprocess.Popen([sys.executable, "-m", "torchrel", "run", config, "--out", out]) as process:
        try:
            journal = out / "journal.jsonl"
            while (
                not journal.exists() or not 9 < journal.read_text().count("\n") == started.read_text().count("\n") - 1
            ):
                assert process.poll() is None
                time.sleep(0.05)
            with pytest.raises(tr.InputError, match="in use by another study"):
                tr.run(config, out=out)
        finally:
            process.send_signal(getattr(signal, how))
            process.wait()
            (tmp_path / "hold").unlink()
    assert process.returncode == code
    assert tr.run(config, out=out).runs.y.tolist() == unbroken.runs.y.tolist()
    assert len(started.read_text().split()) <= 24 + 2
