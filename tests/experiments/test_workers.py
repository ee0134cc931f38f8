"""Local workers and Dask clusters, and how they fail."""

import importlib.util
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import threadpoolctl
from studies import EXPERIMENT, assert_same, run

import tucker_ris as tr
from tucker_ris.cli import main


def worker_probe(expected):
    """Return an estimator that works only in another process, on one thread, as configured."""
    parent = os.getpid()

    def probe(received, protocol):
        assert os.getpid() != parent
        assert tr.get_config() == expected
        threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        assert max(threads) <= max(1, os.cpu_count() // 2)
        return tr.estimate(received, protocol)

    return probe


@pytest.mark.slow
@pytest.mark.parametrize("name", ["numpy", pytest.param("torch", marks=pytest.mark.torch)])
def test_local_workers_get_the_configuration(name):
    pytest.importorskip(name)
    with tr.config_context(name, precision="single", memory_budget=1e8) as config:
        assert_same(
            run(worker_probe(config), n_jobs=2, chunk_size=4), run("ml", chunk_size=4), 1e-3
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        tr.config_context(memory_budget=1e8) as config,
    ):
        assert_same(
            run(worker_probe(config), scheduler=cluster.scheduler_address, chunk_size=2), run("ml")
        )
        with distributed.Client(cluster, set_as_default=False) as client:
            assert_same(run(scheduler=client, chunk_size=3), run())


@pytest.mark.slow
def test_a_lost_worker_is_replaced(tmp_path):
    parent = os.getpid()

    def mortal(received, protocol):
        assert os.getpid() != parent
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return tr.estimate(received, protocol)

    assert_same(run(mortal, n_jobs=2, chunk_size=2), run("ml"))
    assert (tmp_path / "died").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "n_jobs", "status"), [(signal.SIGKILL, 1, -9), (signal.SIGINT, 2, 130)]
)
def test_a_stopped_study_resumes_to_the_same_result(tmp_path, how, n_jobs, status):
    (tmp_path / "e.toml").write_text(EXPERIMENT.format(n_runs=60, n_jobs=n_jobs), "utf-8")
    out = tmp_path / "out"
    command = [sys.executable, "-m", "tucker_ris", "sweep", tmp_path / "e.toml", "--out", out]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while len(list(out.glob("checkpoints/*.npz"))) < 6:
            assert process.poll() is None
            time.sleep(0.01)
        os.killpg(process.pid, how)
        messages = process.communicate(timeout=60)[1]
    assert process.returncode == status
    assert "/120" in messages
    with pytest.raises(ValueError, match="unfinished"):
        tr.load_study(out)
    damaged, marked, *_ = sorted(out.glob("checkpoints/*.npz"))
    damaged.write_bytes(damaged.read_bytes()[:100])
    # A mark in one checkpoint shows that it is read, and not computed again.
    with np.load(marked) as stored:
        arrays = dict(stored)
    np.savez(marked, **arrays | {"converged": ~arrays["converged"]})
    resumed, reference = run(n_runs=60, out=out, chunk_size=50), run(n_runs=60)
    np.testing.assert_allclose(resumed.nmse, reference.nmse, rtol=1e-7)
    assert (resumed.converged != reference.converged).sum() == 4


def mortal_estimator():
    """Return an estimator that kills the worker which gives it a single run."""
    parent = os.getpid()

    def mortal(received, protocol):
        assert os.getpid() != parent
        if len(received) == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return tr.estimate(received, protocol)

    return mortal


@pytest.mark.slow
def test_local_workers_that_keep_dying_end_the_study():
    with pytest.raises(tr.WorkerError, match="keep dying"):
        run(mortal_estimator(), n_jobs=2, chunk_size=1)


def test_the_command_reports_dying_workers_in_one_line(tmp_path, capsys, monkeypatch):
    def dying(*args):
        raise tr.WorkerError("Workers keep dying")

    monkeypatch.setattr("tucker_ris.experiments._workers._run_locally", dying)
    assert main(["reproduce", "--runs", "1", "--out", str(tmp_path)]) == 2
    assert capsys.readouterr().err == "tucker-ris: error: Workers keep dying\n"


@pytest.fixture
def cluster():
    """A cluster that has no workers yet, and gives a task up after its second kill."""
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    with distributed.LocalCluster(
        n_workers=0, threads_per_worker=1, scheduler_kwargs={"allowed_failures": 1}, **options
    ) as empty:
        yield empty


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_dask_waits_for_its_only_worker_and_reports_its_failures(cluster, capsys, tmp_path):
    address = cluster.scheduler_address
    queue = threading.Timer(1, cluster.scale, [1])
    queue.start()
    assert_same(run(worker_probe(tr.get_config()), scheduler=address), run("ml"))
    queue.join()
    assert "no workers yet" in capsys.readouterr().err

    (tmp_path / "only_here.py").write_text("def estimator(received, protocol): ...")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        with pytest.raises(tr.WorkerError, match=r"No module named 'only_here'.*Install"):
            run(importlib.import_module("only_here").estimator, scheduler=address)

    options = {"snr_db": 20, "chunk_size": 3, "out": tmp_path / "out"}
    with pytest.raises(tr.WorkerError, match="keeps killing its Dask worker"):
        run(mortal_estimator(), scheduler=address, **options)
    assert list(tmp_path.glob("out/checkpoints/*.npz"))
