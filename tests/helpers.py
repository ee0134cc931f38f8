"""Independent oracles, written from the paper's equations in plain numpy, and test data."""

import os
import warnings
from pathlib import Path

import numpy as np
import pytest

import tucker_ris as tr

DATA = Path(__file__).parent / "data"
OUTSIDE = Path(os.environ.get("TUCKER_RIS_DATA", Path(__file__).parents[2] / "shared"))
CHANNEL_SETS = ("cdl_c_nlos", "cdl_d_los", "sionna_rt_munich", "wisecom_factory_60ghz")
MATRICES = ("H_d", "G_d", "H_u", "G_u")
SIGNALS = ("pilots", "code", "ris_downlink", "ris_uplink")
CASCADES = ("cascade_d", "cascade_u")

host, device = tr.to_numpy, tr.to_backend


def data_file(name):
    for path in (DATA / name, OUTSIDE / "channels" / name, OUTSIDE / "matlab" / name):
        if path.exists():
            return path
    return pytest.skip(f"{name} is not distributed with the project")


def find_channels(source, count=None, seed=0):
    """Return Rayleigh channels or the first of a stored set; None if that set is not here."""
    if source == "rayleigh":
        return tr.rayleigh_channels(batch_shape=count or 24, random_state=seed)
    paths = [p for d in (DATA, OUTSIDE / "channels") if (p := d / f"{source}.npz").exists()]
    return tr.load_channels(paths[0])[:count] if paths else None


def channel_sets(stems=CHANNEL_SETS, count=None, seed=0):
    for stem in stems:
        if (channels := find_channels(stem, count, seed)) is not None:
            yield stem, channels


def db(x):
    return 10 * np.log10(host(x))


def cn(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def assert_close(actual, expected, tol=1e-10):
    actual, expected = host(actual), host(expected)
    assert actual.shape == expected.shape
    assert abs(actual - expected).max() <= tol * abs(expected).max()


def random_link(rng, M=3, L=2, N=4, T=5, K=12, P=3, batch=(), scale=1.0):
    """Return channels, and a protocol in which nothing is orthogonal."""
    channels = tr.Channels(*(device(scale * cn(rng, *batch, n, N)) for n in (M, L, M, L)))
    shapes = (M, T), (P, L), (K, N), (K, N)
    return channels, tr.Protocol(*(device(cn(rng, *shape)) for shape in shapes))


def unpack(channels, protocol):
    return [host(getattr(channels, n)) for n in MATRICES] + [
        host(getattr(protocol, n)) for n in SIGNALS
    ]


def slot_by_slot(H_d, G_d, H_u, G_u, X, C, S_d, S_u):
    received = np.zeros((*X.shape, len(S_d), len(C)), complex)
    for k, t in np.ndindex(len(S_d), X.shape[1]):
        heard = G_d @ np.diag(S_d[k]) @ H_d.T @ X[:, t]
        for p, c in enumerate(C):
            received[:, t, k, p] = H_u @ np.diag(S_u[k]) @ G_u.T @ np.diag(c) @ heard
    return received


def kr(A, B):
    return np.stack([np.kron(a, b) for a, b in zip(A.T, B.T, strict=True)], axis=1)


def kron(*matrices):
    return matrices[0] if len(matrices) == 1 else np.kron(matrices[0], kron(*matrices[1:]))


def vec(matrix):
    return matrix.reshape(-1, order="F")


def kolda(tensor, mode):
    """Unfold as the paper does: the first remaining index varies fastest."""
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1, order="F")


def dense_core(R1, R2):
    core = np.zeros((R1, R2, R1 * R2, R1 * R2))
    for u, d in np.ndindex(R1, R2):
        core[u, d, d * R1 + u, d * R1 + u] = 1
    return core


def paper_iteration(Q, A, B, S, G):
    """Make Algorithm 1's three updates literally, with its Kronecker products."""
    R = dense_core(A.shape[1], B.shape[1])

    def update(mode, *others):
        return kolda(Q, mode) @ np.linalg.pinv(kolda(R, mode) @ kron(*others).T, rtol=1e-9)

    A = update(0, G, S, B)
    B = update(1, G, S, A)
    return A, B, update(3, S, B, A)


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.ConvergenceWarning)
        return function(*args, **kwargs)


def trial(channels, protocol, snr_db=20, seed=0, known=False, **options):
    """Simulate and estimate; return the capture, the result and its errors."""
    capture = tr.simulate(channels, protocol, snr_db, seed)
    stated = capture.noise_variance if known else None
    result = quietly(tr.estimate, capture.received, protocol, noise_variance=stated, **options)
    return capture, result, {k: host(x) for k, x in tr.nmse(channels, result.channels).items()}


def over_bound(channels, capture, errors):
    """Return each run's cascaded NMSE over its bound, in dB, for the two links."""
    bound = tr.cramer_rao_bound(channels, capture.protocol, capture.noise_variance)
    return np.array([db(errors[key]) - db(bound[key]) for key in CASCADES])
