"""Local workers and Dask clusters, and how they fail."""

import dataclasses
import importlib.util
import os
import shutil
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
        assert tr.get_config() == dataclasses.replace(expected, n_threads=1)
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

    (tmp_path / "only_here.py").write_text(
        "def estimator(received, protocol):\n    import only_here"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        with pytest.raises(tr.WorkerError, match=r"No module named 'only_here'.*Install"):
            run(importlib.import_module("only_here").estimator, scheduler=address)

    options = {"snr_db": 20, "chunk_size": 3, "out": tmp_path / "out"}
    with pytest.raises(tr.WorkerError, match="keeps killing its Dask worker"):
        run(mortal_estimator(), scheduler=address, **options)
    assert list(tmp_path.glob("out/checkpoints/*.npz"))


MINE = """
import threading
import tucker_ris as tr
import mine_settings
LOCK = threading.Lock()
def by_value(received, protocol):
    gains = mine_settings.WEIGHTS["late"] ** (received.real > 0)
    return tr.estimate(received * gains, protocol, n_restarts=0)
def locking(received, protocol):
    with LOCK:
        return by_value(received, protocol)
def importing(received, protocol):
    import mine_settings
    return tr.estimate(received * mine_settings.GAIN, protocol, n_restarts=0)
"""


@pytest.mark.slow
def test_workers_run_the_callers_code_or_the_study_says_why_not(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "mine_settings.py").write_text("WEIGHTS = {'late': 1}\nGAIN = 1")
    monkeypatch.syspath_prepend(tmp_path)
    mine = importlib.import_module("mine")
    for name in ("mine", "mine_settings"):
        monkeypatch.setitem(sys.modules, name, sys.modules.pop(name))
    options = {"snr_db": 30, "n_runs": 2, "chunk_size": 1, "bound": False}
    before = run(mine.by_value, **options)
    mine.mine_settings.WEIGHTS["late"], mine.mine_settings.GAIN = 1.5, 2
    changed = run(mine.by_value, **options)
    assert (changed.nmse > 2 * before.nmse).any()
    assert_same(run(mine.by_value, n_jobs=2, **options), changed)
    with pytest.warns(UserWarning, match="cannot be sent to a worker.*this process alone"):
        assert_same(run(mine.locking, n_jobs=2, **options), changed)
    with pytest.raises(tr.WorkerError, match=r"imported 'mine_settings'.*differs"):
        run(mine.importing, n_jobs=2, **options)


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


STUCK = """
import os, pathlib, sys, time, tucker_ris as tr
folder = pathlib.Path(sys.argv[1])
def stuck(received, protocol):
    (folder / f"{os.getpid()}.pid").touch()
    time.sleep(100)
tr.sweep(stuck, n_runs=2, chunk_size=1, bound=False, n_jobs=2, out=folder / "out", progress=False)
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ps"), reason="needs ps")
def test_a_folder_has_one_writer_and_a_killed_one_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setattr("tucker_ris.experiments._sweep.can_plot", lambda: False)
    out = tmp_path / "out"
    with subprocess.Popen(
        [sys.executable, "-c", STUCK, tmp_path], stderr=subprocess.DEVNULL
    ) as parent:
        try:
            while len(workers := [x.stem for x in tmp_path.glob("*.pid")]) < 2:
                assert parent.poll() is None
                time.sleep(0.05)
            with pytest.raises(ValueError, match="Another study is writing"):
                run("fdd_ls", out=out)
        finally:
            parent.kill()
    deadline = time.monotonic() + 60
    while any(map(is_alive, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    (out / f".{'0' * 32}.partial").touch()
    assert_same(run("fdd_ls", out=out), run("fdd_ls"))
    assert not list(out.glob("*.partial"))


def test_a_gpu_gets_one_process_unless_more_share_its_budget(backend, monkeypatch):
    if backend.device == "cpu":
        pytest.skip("for a GPU, or the test double")
    budgets = []

    def instead(count, n_threads, parcels, record):
        budgets.append(next(parcels).config.memory_budget)
        raise InterruptedError

    monkeypatch.setattr("tucker_ris.experiments._workers._run_in_processes", instead)
    monkeypatch.setattr("tucker_ris.experiments._workers.Packer", lambda *_: lambda task: task)
    options = {"snr_db": 20, "n_runs": 2, "chunk_size": 1, "bound": False}
    run("fdd_ls", n_jobs=-1, **options)
    with pytest.raises(InterruptedError):
        run("fdd_ls", n_jobs=2, **options)
    assert budgets == [backend.memory_budget // 2]


def test_tasks_are_made_as_they_are_needed(monkeypatch):
    """Each holds its own channels, so a million runs' worth would not fit in memory."""
    made, original = [], tr.experiments._schedule.make_task
    monkeypatch.setattr(
        tr.experiments._schedule, "make_task", lambda *x: made.append(1) or original(*x)
    )

    def stop(received, protocol):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(stop, channels=tr.rayleigh_channels(3, 2, 4, 5), snr_db=20, n_runs=10**6, bound=False)
    assert len(made) == 1
