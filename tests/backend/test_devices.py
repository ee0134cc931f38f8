"""Byte order, threads and tasks, and what GPUs do differently."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorly as tl
from helpers import MATRICES, SIGNALS, assert_close, cn, device, host, kr

import tucker_ris as tr
from tucker_ris.backend import _config, ops
from tucker_ris.decomposition import constrained_tucker, khatri_rao_factorization
from tucker_ris.tenalg import conjugate_gradients, leading_pair


@pytest.mark.parametrize(("dtype", "tol"), [(">c16", 1e-9), (">c8", 1e-3), (np.clongdouble, 1e-9)])
def test_byte_order_and_width_do_not_change_a_result(dtype, tol):
    rng, native = np.random.default_rng(0), np.complex64 if dtype == ">c8" else np.complex128
    A, B, core = cn(rng, 6, 3), cn(rng, 5, 3), cn(rng, 3, 3)
    fit = khatri_rao_factorization(kr(A, B).astype(dtype), (6, 5))
    assert fit.factors[0].dtype == native
    assert_close(fit.to_tensor(), kr(A, B), tol)
    matrix = A @ core @ B.T
    fit = constrained_tucker(matrix.astype(dtype), core.astype(dtype), {0: A.astype(dtype)})
    assert_close(fit.factors[1], B, tol)

    truth, design = tr.rayleigh_channels(3, 2, 4, random_state=0), tr.design_protocol(3, 2, 4)
    channels = tr.Channels(*(getattr(truth, name).astype(dtype) for name in MATRICES))
    protocol = tr.Protocol(*(getattr(design, name).astype(dtype) for name in SIGNALS))
    received = tr.simulate(truth, design).received
    assert_close(tr.simulate(channels, protocol).received, received, tol)
    result = tr.estimate(received.astype(dtype), protocol)
    assert result.channels.H_d.dtype == native
    assert max(tr.nmse(truth, result).values()) < tol**2


@pytest.mark.parametrize("dtype", [">c8", ">f4", ">i2"])
def test_big_endian_arrays_reach_every_backend(backend, dtype):
    x = (np.arange(4) * (1 + 2j if "c" in dtype else 1)).astype(dtype)
    assert_close(device(x), x, 0)


@pytest.mark.torch
def test_a_thread_follows_the_global_backend_again_after_a_context(torch, tmp_path):
    with tr.config_context("numpy"):
        capture = tr.simulate(tr.rayleigh_channels(2, 1, 2), tr.design_protocol(2, 1, 2), 10)
        tr.save_capture(tmp_path / "c.npz", capture)
    with ThreadPoolExecutor(1) as worker, ThreadPoolExecutor(1) as other:
        worker.submit(tr.load_capture, tmp_path / "c.npz").result()
        try:
            other.submit(tl.set_backend, "pytorch").result()
            assert worker.submit(tl.get_backend).result() == "pytorch"
        finally:
            other.submit(tl.set_backend, "numpy").result()


@pytest.mark.torch
def test_contexts_that_overlap_in_asyncio_tasks_keep_their_own_settings(torch):
    async def work(backend, precision, turns):
        with tr.config_context(backend, precision=precision):
            seen = set()
            for _ in range(turns):
                await asyncio.sleep(0)
                seen.add(str(tr.design_protocol(2, 1, 2).code.dtype))
            return seen

    async def both():  # The first block to open is the first to end.
        return await asyncio.gather(work("torch", "single", 2), work("numpy", "double", 4))

    def in_new_thread():
        return asyncio.run(both()), tl.get_backend()

    with ThreadPoolExecutor(1) as pool:
        seen, after = pool.submit(in_new_thread).result()
    assert (seen, after) == ([{"torch.complex64"}, {"complex128"}], "numpy")


def test_cholesky_marks_only_the_matrix_that_is_not_definite(backend):
    definite, indefinite = np.array([[4.0, 2], [2, 5]]), np.array([[1.0, 2], [2, 1]])
    factors = host(ops.cholesky(device(np.stack([definite, indefinite, definite]))))
    assert np.isnan(factors[1]).all()
    assert_close(factors[2], np.array([[2.0, 0], [1, 2]]))


def test_results_stay_on_the_gpu_of_their_input(backend):
    if backend.backend != "cupy":
        pytest.skip("for cupy and its double")
    try:
        with tr.config_context(device="cuda:1"):
            protocol = tr.design_protocol(3, 2, 4)
            channels = tr.rayleigh_channels(3, 2, 4, random_state=0)
    except tr.BackendError:
        pytest.skip("needs two GPUs")
    assert device([1.0]).device.id == 0
    capture = tr.simulate(channels, protocol, 20, 0)
    result = tr.estimate(capture.received, protocol)
    arrays = [
        ops.zeros((2,), channels.H_d),
        result.status,
        tr.nmse(channels, result)["H_d"],
        tr.cramer_rao_bound(channels, protocol, capture.noise_variance)["H_d"],
        khatri_rao_factorization(channels.cascade_d, (3, 2)).to_tensor(),
    ]
    assert {x.device.id for x in arrays} == {1}
    assert host(result.converged)


@pytest.mark.torch
def test_double_precision_on_mps_is_refused(torch):
    with pytest.raises(tr.BackendError, match="MPS device has no double precision"):
        tr.configure(device="mps", precision="double")

    class OnMps:
        device, dtype = torch.device("mps"), torch.float32

    with pytest.raises(tr.BackendError, match="need device='cpu'"):
        ops.to_double(OnMps())


def test_memory_budget_may_be_text():
    with tr.config_context(memory_budget="1G") as config:
        assert config.memory_budget == 2**30
    with pytest.raises(ValueError, match="such as 500M"):
        tr.configure(memory_budget="plenty")


def test_a_missing_cuda_library_names_its_package(backend, monkeypatch):
    if backend.backend != "cupy":
        pytest.skip("for cupy and its double")

    def missing(matrix):
        raise ImportError("libcusolver.so.11: cannot open shared object file")

    _config._load_cuda_libraries.cache_clear()
    monkeypatch.setattr(ops.library().linalg, "eigh", missing)
    with pytest.raises(tr.BackendError, match=r"cuSOLVER .*libcusolver.*cupy-cuda1.x\[ctk\]"):
        tr.configure("cupy")


@pytest.mark.parametrize("shape", [(3, 40, 5), (3, 5, 40), (2, 33, 35)])
def test_a_wide_batch_needs_no_svd_which_cupy_would_loop_over(precision, shape, monkeypatch):
    matrices = 1e-20 * cn(np.random.default_rng(0), *shape)
    left, values, right = np.linalg.svd(matrices)
    monkeypatch.setattr(ops, "svd", None)
    u, v = map(host, leading_pair(device(matrices)))
    best = values[:, :1, None] * left[:, :, :1] * right[:, :1]
    assert_close(u[:, :, None] * v[:, None], best, 1e-4 if precision == "single" else 1e-12)


def test_conjugate_gradients_give_the_same_with_fewer_waits(monkeypatch):
    rng = np.random.default_rng(0)
    root, rhs = cn(rng, 3, 30, 12), cn(rng, 3, 12)
    matrix, steps, solutions = root.conj().swapaxes(1, 2) @ root, [], []

    def apply(x):
        steps[-1] += 1
        return (matrix @ x[..., None])[..., 0]

    for on_gpu in (False, True):
        steps.append(0)
        monkeypatch.setattr(ops, "is_on_gpu", lambda x, on_gpu=on_gpu: on_gpu)
        solutions.append(
            conjugate_gradients(apply, lambda x: x, rhs, reduction=1e-3, n_iter_max=50)
        )
    assert steps[0] < steps[1] == 8
    np.testing.assert_array_equal(solutions[0][0], solutions[1][0])


def test_masked_entries_are_never_taken_for_data(backend):
    masked = np.ma.masked_array([[1, 2], [3, 4]], [[0, 1], [0, 0]])
    np.testing.assert_array_equal(host(device(masked)), [[1, np.nan], [3, 4]])
    with tr.config_context("numpy"), pytest.raises(ValueError, match=r"pilots has masked.*Fill"):
        tr.Protocol(masked, np.eye(2), np.eye(2), np.eye(2))
