import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from toys import UNIT

import torchrel as tr


def responses(model, **options):
    return tr.mcs(tr.Problem(UNIT, model, above=1), n=30, seed=0, keep_runs=True, **options).runs.y.tolist()


def test_results_do_not_depend_on_the_workers():
    def model(executor):
        return tr.Simulator(lambda x, generator: x[0] + generator.normal(), takes="point", executor=executor)

    with ThreadPoolExecutor(5) as threads:
        assert responses(model(None)) == responses(model(threads)) == responses(model(2))


def test_runs_under_way_are_kept_when_another_fails(tmp_path):
    calls, is_broken = [], [True]

    def model(x):
        calls.append(x[0])
        if is_broken and x[0] == calls[0]:
            raise ValueError("diverged")
        time.sleep(0.05 * len(is_broken))
        return x[0]

    with ThreadPoolExecutor(4) as threads:
        simulator = tr.Simulator(model, takes="point", executor=threads, journal=tmp_path / "journal")
        with pytest.raises(tr.SimulatorError, match="diverged"):
            responses(simulator)
        is_broken.clear()
        responses(simulator)
    assert len(calls) == 31


def test_a_lost_local_worker_is_no_failed_run():
    model = tr.Simulator(lambda x: os._exit(1), takes="point", executor=2, on_error="safe")
    with pytest.raises(tr.SimulatorError, match="a worker was lost"):
        responses(model)


def test_a_batch_model_refuses_workers():
    with pytest.raises(tr.InputError, match="takes whole batches"):
        tr.Simulator(lambda x: x, executor=2)


SOLVER = """
import os, random, signal, sys, time
home, x, seed = sys.argv[1:]
with open(home + "/parents", "a") as log:
    log.write(f"{os.getppid()}\\n")
if os.path.exists(home + "/armed") and len(open(home + "/parents").readlines()) > 40:
    os.remove(home + "/armed")
    os.kill(os.getppid(), signal.SIGKILL)
print(float(x) + random.Random(seed).gauss(0, 1))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
def test_a_dask_cluster_gives_the_same_result_though_a_worker_is_killed(tmp_path):
    from distributed import Client, LocalCluster

    (tmp_path / "solver.py").write_text(SOLVER)
    study = {
        "seed": 0,
        "inputs": {"x": {"dist": "uniform", "lower": 0, "upper": 1}},
        "model": {"command": [sys.executable, "-S", tmp_path / "solver.py", tmp_path, "{x}", "{seed}"]},
        "failure": {"above": 1},
        "method": {"name": "mcs", "n": 15, "replications": 2, "keep_runs": True},
    }
    alone = tr.run(study)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=0, **local) as cluster, Client(cluster, set_as_default=False) as client:
        argv = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
        argv += ["--nthreads=1", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", f"--local-directory={tmp_path}"]
        workers = [subprocess.Popen(argv, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            (tmp_path / "armed").touch()
            spread = tr.run(study | {"executor": {"dask": cluster.scheduler_address}}, out=tmp_path / "out")
            assert {worker.poll() for worker in workers} == {None, -9}
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert spread.runs.y.tolist() == alone.runs.y.tolist()
    parents = (tmp_path / "parents").read_text().split()[30:]
    assert set(map(int, parents)) == {worker.pid for worker in workers}
    assert len(parents) == 31
