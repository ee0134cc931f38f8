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


WIDE_SETS = ("wide_cdl_c", "wide_cdl_d", "wide_munich")
OFDM = 312.5e3 * np.arange(-8, 8)


def power(x, axis=None):
    return (abs(host(x)) ** 2).sum(axis)


def public_layout(seed, n_blocks=600, n_ris=256, n_subcarriers=242, snr_db=20):
    """Return a one-way link in the layout of the public sets, from the model's equation.

    Each hop has 20 paths, with spreads of 30 and 60 ns. The direct path is 10 dB above what the
    surface adds. The fields are frequencies, columns (F, N + 1), patterns and samples (F, K).
    """
    rng, f = np.random.default_rng(seed), 312.5e3 * (np.arange(n_subcarriers) - n_subcarriers // 2)

    def hop(spread, count):
        delays = spread * rng.exponential(size=20)
        return np.exp(-2j * np.pi * f[:, None] * delays) @ cn(rng, 20, count) / 20**0.5

    columns = np.c_[hop(30e-9, n_ris) * hop(60e-9, n_ris), hop(30e-9, 1) * (5 * n_ris) ** 0.5]
    patterns = rng.integers(2, size=(n_blocks, n_ris), dtype=np.uint8)
    clean = columns @ np.c_[patterns, np.ones(n_blocks)].T
    noise = (power(clean) / clean.size) ** 0.5 * 10 ** (-snr_db / 20) * cn(rng, *clean.shape)
    return f, columns, patterns, clean + noise


def error_after_a_phase(guess, truth):
    guess = host(guess)
    return db(power(guess * np.exp(1j * np.angle(np.vdot(guess, truth))) - truth) / power(truth))
