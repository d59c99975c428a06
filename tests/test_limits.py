"""What cannot work is refused before a run is paid for."""

import pytest

import torchrel as tr

STUDY = {
    "inputs": {name: {"dist": "normal", "mean": 0, "std": 1} for name in "ab"},
    "model": {"python": "test_limits:never"},
    "failure": {"above": 3},
}


def never(x):
    pytest.fail("a run was made")


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("{name: emulate, n: 1e12}", "GB"),
        ("{name: emulate, n: 100, replications: 1e12}", "GB"),
        ("{name: subset, n: 1e12}", "GB"),
        ("{name: mcs, n: 1e12, batch_size: 1e12}", "GB"),
        ("{name: mcs, n: 1e12, keep_runs: true}", "leave out keep_runs"),
        ("{name: mcs, n: 1e12, trajectories: 2}", "GB"),
        ("{name: importance, n: 1e12, batch_size: 1e12}", "GB"),
        ("{name: form, starts: 1e12}", "lower starts"),
        ("{name: active, n: 1e12, budget: 1e13}", "GB"),
        ("{name: active, budget: 1e13, importance: 1e12}", "lower importance"),
        ("{name: active, budget: 1e13, batch_size: 1e12}", "batch_size"),
        ("{name: akmcs, n: 10500, budget: 20000}", "at most 10,000 points"),
        ("{name: akmcs, n: 1e12, budget: 1e13, surrogate: {inducing: 50}}", "GB"),
        ("{name: sser, replications: 1e12}", "lower replications"),
        ("{name: denoise, n: 1e12}", "GB"),
        ("{name: sser, batch_size: 1e12, budget: 1e13}", "GB"),
    ],
)
def test_before_the_first_run(method, message):
    with pytest.raises(tr.InputError, match=message):
        tr.run(STUDY, [f"method={method}"])


def test_a_sweep_checks_its_last_setting_before_its_first_run():
    with pytest.raises(tr.InputError, match=r"sweep at .*5.*too few"):
        tr.run(STUDY | {"sweep": {"method.n": [100, 5]}})
