"""Configuration, and what is particular to each backend."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import tensorly as tl
from helpers import MATRICES, assert_close, cn, device, host, random_link

import tucker_ris as tr
from tucker_ris.backend import ops
from tucker_ris.closed_loop.receiver import receiver_for
from tucker_ris.decomposition import _tals
from tucker_ris.likelihood import Terms, _thresholds
from tucker_ris.likelihood._model.cost import evaluate
from tucker_ris.likelihood._search import step


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_import_loads_no_optional_package():
    heavy = "{'torch', 'cupy', 'matplotlib', 'h5py', 'dask', 'distributed'}"
    assert python(f"import sys, tucker_ris; print({heavy} & set(sys.modules))") == "set()"


def test_context_restores_and_is_local_to_its_thread():
    before, seen = tr.get_config(), []
    with pytest.raises(KeyError), tr.config_context(precision="complex64", memory_budget=1e6):  # noqa: PT012
        assert tr.rayleigh_channels().H_d.dtype == np.complex64
        thread = threading.Thread(target=lambda: seen.append(tr.get_config()))
        thread.start()
        thread.join()
        raise KeyError
    assert seen == [before] == [tr.get_config()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_toml_configuration(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes('# é\r\nprecision = "single"\r\n'.encode(encoding))
    with tr.config_context():
        assert (
            tr.load_config(tmp_path / "c.toml").precision == tr.get_config().precision == "single"
        )
    assert tr.get_config().precision == "double"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"backend": "nunpy"}, "Did you mean 'numpy'"),
        ({"device": "cuda"}, "numpy has no device"),
        ({"precision": "half"}, "Valid: single"),
        ({"memory_budget": -1}, "at least 1"),
    ],
)
def test_bad_settings_change_nothing(settings, message):
    before = tr.get_config()
    with pytest.raises(ValueError, match=message):
        tr.configure(**settings)
    assert tr.get_config() == before


def test_missing_backend_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(tr.BackendError, match=r"tucker-ris\[torch\]"):
        tr.configure("torch")


def test_seed_gives_the_same_data_and_estimate_on_every_backend(backend):
    def run():
        protocol, channels = (
            tr.design_protocol(4, 2, 6),
            tr.rician_channels(4, 2, 6, 3, random_state=0),
        )
        capture = tr.simulate(channels, protocol, 25, 0)
        results = [
            tr.estimate(capture.received, protocol, m, capture.noise_variance) for m in ("ml",)
        ]
        bound = tr.cramer_rao_bound(channels, protocol, capture.noise_variance)
        return capture.received, tr.nmse(channels, results[0])["cascade_u"], bound["G_d"]

    actual = run()
    assert all(type(x) is type(device([1.0])) for x in actual)
    with tr.config_context("numpy"):
        expected = run()
    for x, y, tol in zip(actual, expected, (1e-12, 0.05, 1e-6), strict=True):
        assert_close(x, y, tol)


def test_singular_system_spares_the_rest_of_its_batch(backend):
    matrices = device(np.stack([np.zeros((2, 2)), 2 * np.eye(2)]))
    solution = host(ops.inv(matrices))
    assert not np.isfinite(solution[0]).all()
    assert_close(solution[1], np.eye(2) / 2)


@pytest.mark.torch
def test_tensorly_is_the_source_of_truth(torch):
    code = "import tucker_ris as tr; print(type(tr.design_protocol().code).__name__)"
    assert python(code, TENSORLY_BACKEND="pytorch") == "Tensor"
    with tr.config_context():
        tl.set_backend("numpy", local_threadsafe=True)
        assert isinstance(tr.design_protocol().code, np.ndarray)


@pytest.mark.torch
def test_foreign_arrays_and_devices_get_a_remedy(torch):
    with pytest.raises(tr.BackendError, match=r"received is a numpy array.*to_backend"):
        tr.estimate(np.ones((8, 16, 64, 8)), tr.design_protocol())
    with pytest.raises(tr.BackendError, match="cannot use the device 'cuda:99'"):
        tr.configure(device="cuda:99")
    protocol = tr.design_protocol()
    with tr.config_context("numpy"), pytest.raises(tr.BackendError, match="pilots is a pytorch"):
        tr.simulate(tr.rayleigh_channels(), protocol)


@pytest.mark.torch
@pytest.mark.parametrize("snr_db", [None, 10])
def test_forward_model_gradients(torch, snr_db):
    channels, protocol = random_link(np.random.default_rng(0), 2, 2, 2, 2, 3, 2)
    inputs = [getattr(channels, name) for name in MATRICES] + [protocol.pilots, protocol.ris_uplink]

    def forward(*x):
        design = tr.Protocol(x[4], protocol.code, protocol.ris_downlink, x[5])
        return tr.matched_filter(
            tr.simulate(tr.Channels(*x[:4]), design, snr_db, 0).received, design
        )

    assert torch.autograd.gradcheck(
        forward, [x.clone().requires_grad_() for x in inputs], fast_mode=True
    )


@pytest.mark.torch
@pytest.mark.parametrize("real_link", [False, True])
def test_solver_steps_stay_on_their_device(torch, monkeypatch, real_link):
    """On fake ``meta`` tensors, a mixed device or a hidden transfer raises. Not a GPU run."""
    from torch._subclasses.fake_tensor import FakeTensorMode

    from tucker_ris.tenalg import damped_step, tree_map

    rng = np.random.default_rng(0)
    channels, protocol = random_link(rng, batch=(2,))
    receiver = receiver_for(protocol, False)
    data, _ = receiver.filter(
        tr.simulate(channels, protocol, 20).received, None, device([1.0, 1.0])
    )
    model = receiver.model_for(Terms(real_link, real_link), known_H=real_link)
    theta = device(cn(rng, 2, model.size))
    if real_link:
        data = data.without(data.noise_energy < 0)
        assert model.free is not None
    known = _tals.FixedFactor(device(cn(rng, 5, 4)), tr.decomposition.KhatriRaoCore(2, 2))
    operands = tuple(
        device(cn(rng, *s))
        for s in [(2, 3, 3, 5, 2), (2, 2, 3, 3, 4), (2, 3, 2), (2, 3, 2), (2, 2, 4)]
    )
    # Which problems are finished is the one thing that a step may ask of the host.
    for name in ("any", "all"):
        monkeypatch.setattr(torch.Tensor, name, lambda self: False)
    with FakeTensorMode(allow_non_fake_inputs=True):

        def move(x):
            return torch.empty(x.shape, dtype=x.dtype, device="meta")

        for part in (model, *model.sides, model.correlation, known):
            vars(part).update({k: move(x) for k, x in vars(part).items() if torch.is_tensor(x)})
        data, theta, (X, SHX, *factors) = tree_map(move, (data, theta, operands))
        state = step.begin(model, data, theta)
        for blocks in (False, True):
            effort = _thresholds.Effort(1, 0.1, 2, blocks)
            trial = step.try_step(model, effort, step.Given(data), state.point, state.damping)
            state, finished = damped_step(state, trial)
        factors, error = _tals._sweep(known, (X, SHX), tuple(factors))
        devices = set()
        tree_map(lambda x: devices.add(x.device.type), (state, finished, *factors, error))
        assert devices == {"meta"}
        with pytest.raises(RuntimeError, match="device"):
            evaluate(model, data, torch.empty(theta.shape, dtype=theta.dtype))


@pytest.mark.cupy
def test_cupy_without_a_gpu_says_so():
    pytest.importorskip("cupy")
    code = (
        "import tucker_ris as tr\ntry: tr.configure('cupy')\nexcept tr.BackendError as e: print(e)"
    )
    assert "Check the GPU" in python(code, CUDA_VISIBLE_DEVICES="")


def test_cupy_refuses_host_operands(backend):
    if backend.backend != "cupy":
        pytest.skip("for cupy and its double")
    with pytest.raises(TypeError):
        device([1.0]) + np.ones(1)
    with pytest.raises(TypeError):
        np.asarray(device([1.0]))
