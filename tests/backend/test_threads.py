"""Threads: a batch shares the cores, and every call leaves the process as it was."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import DATA, assert_close, device, host

import tucker_ris as tr
from tucker_ris.backend import ops
from tucker_ris.tenalg import ON_STEP

OVERLAP = """
import threading, threadpoolctl, tucker_ris as tr
from tucker_ris.tenalg import ON_STEP
from concurrent.futures import ThreadPoolExecutor
counts = lambda: {x["num_threads"] for x in threadpoolctl.threadpool_info()}
capture = tr.simulate(tr.rayleigh_channels(random_state=0), tr.design_protocol(), 20, 0)
before, (first_in, second_in, first_out) = counts(), (threading.Event() for _ in range(3))
def call(announce, wait):
    ON_STEP.set(lambda: (announce.set(), wait.wait(60)))
    tr.estimate(capture)
with ThreadPoolExecutor(2) as pool:
    first = pool.submit(call, first_in, second_in)
    first_in.wait(60)
    second = pool.submit(call, second_in, first_out)
    first.result(), first_out.set(), second.result()
    print(before, counts())
"""


def test_calls_that_overlap_leave_no_limit_on_blas():
    """The first call to begin is the first to end. The process must have no limit of its own."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", OVERLAP], capture_output=True, text=True, env=environment
    )
    before, after = done.stdout.split()
    assert before == after, done.stderr


def test_loading_never_touches_the_warning_filters(monkeypatch):
    tr.load_capture(DATA / "capture_one_antenna.mat")
    before = list(warnings.filters)
    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        patch.setattr(warnings, "catch_warnings", None)
        list(pool.map(tr.load_capture, [DATA / "capture_one_antenna.mat"] * 40))
    assert warnings.filters == before


def test_a_batch_is_shared_among_threads_with_the_same_results(backend, monkeypatch):
    monkeypatch.setattr("tucker_ris.backend._threads._cores", lambda: 2)
    monkeypatch.setattr("tucker_ris.tenalg._batch._THREAD_BYTES", 1)
    channels = tr.rayleigh_channels(batch_shape=5, random_state=0)
    capture, results, used = tr.simulate(channels, tr.design_protocol(), 20, 0), [], []
    for n_threads in (1, -1):
        used.append(seen := set())
        token = ON_STEP.set(lambda seen=seen: seen.add(threading.get_ident()))
        with tr.config_context(n_threads=n_threads):
            results.append(tr.estimate(capture))
        ON_STEP.reset(token)
    assert used[0] == {threading.get_ident()}
    assert (used[1] != used[0]) == (backend.device == "cpu")
    assert_close(results[1].channels.cascade_d, results[0].channels.cascade_d, 1e-9)
    with pytest.raises(ValueError, match="n_threads"):
        tr.configure(n_threads=0)


def test_long_batches_of_eigenproblems_are_split(backend):
    diagonal = np.arange(66_000.0).reshape(3, 11_000, 2)
    matrices = device(diagonal[..., None] * np.eye(2))
    np.testing.assert_allclose(host(ops.eigvalsh(matrices)), diagonal)
    assert ops.eigh(matrices)[1].shape == matrices.shape
