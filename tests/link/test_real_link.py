"""Simulated direct paths and hardware, against the equations written out."""

import numpy as np
import pytest
from helpers import MATRICES, assert_close, db, host, random_link, unpack

import tucker_ris as tr

MODELS = [tr.rayleigh_channels, tr.rician_channels, tr.geometric_channels]


def test_signal_with_a_direct_path_drift_and_amplitude_loss(backend):
    channels, protocol = random_link(np.random.default_rng(0), scale=1e-4)
    channels = tr.with_direct_path(channels, 3, random_state=0)
    H_d, G_d, H_u, G_u, X, C, *patterns = unpack(channels, protocol)
    S_d, S_u = (
        S * (0.3 + 0.7 * ((np.sin(np.angle(S) - 0.43 * np.pi) + 1) / 2) ** 1.6) for S in patterns
    )
    hardware = tr.Hardware(phase_drift_deg=7, min_amplitude=0.3)
    received = tr.simulate(channels, protocol, hardware=hardware).received
    for k, p in np.ndindex(len(S_d), len(C)):
        heard = (host(channels.D_d) + H_d @ np.diag(S_d[k]) @ G_d.T).T @ X
        echo = (host(channels.D_u) + H_u @ np.diag(S_u[k]) @ G_u.T) @ np.diag(C[p]) @ heard
        assert_close(received[:, :, k, p], np.exp(1j * np.radians(7 * k)) * echo)


def test_random_phase_errors_have_their_deviation():
    channels, protocol = (
        tr.rayleigh_channels(1, 1, 1, 40, random_state=0),
        tr.design_protocol(1, 1, 1, 1, 100, 1),
    )

    def phases(**hardware):
        captures = [
            tr.simulate(channels, protocol, None, 0, hardware=x)
            for x in (tr.Hardware(**hardware), None)
        ]
        return np.degrees(
            np.unwrap(np.angle(captures[0].received / captures[1].received)[:, 0, 0, :, 0])
        )

    assert np.diff(phases(phase_walk_deg=10)).std() == pytest.approx(10, rel=0.05)
    assert phases(element_error_deg=5).std() == pytest.approx(5 * 2**0.5, rel=0.05)


@pytest.mark.parametrize("model", MODELS)
def test_a_direct_path_has_its_power_and_leaves_the_other_draws(model):
    channels, blocked = (model(4, 2, 9, 2000, random_state=0, direct_db=x) for x in (6, None))
    for name in MATRICES:
        np.testing.assert_array_equal(getattr(channels, name), getattr(blocked, name))
    for D, cascade in [(channels.D_d, channels.cascade_d), (channels.D_u, channels.cascade_u)]:
        assert db((abs(D) ** 2).sum() / (abs(cascade) ** 2).sum()) == pytest.approx(6, abs=0.3)
    assert channels[3:5].D_u.shape == (2, 4, 2)
    assert not blocked.has_direct


def test_an_added_direct_path_has_its_power_and_rank(precision):
    channels = tr.with_direct_path(tr.rayleigh_channels(path_loss_db=90), -7, 1, 0)
    D, cascade = (host(x).astype(complex) for x in (channels.D_u, channels.cascade_u))
    assert 2 * db(np.linalg.norm(D) / np.linalg.norm(cascade)) == pytest.approx(-7, abs=1e-3)
    assert np.linalg.matrix_rank(D, rtol=1e-5) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.Hardware(min_amplitude=1.5), "at most 1"),
        (lambda: tr.Hardware(phase_walk_deg=-1), "at least 0"),
        (
            lambda: tr.simulate(tr.rayleigh_channels(), tr.design_protocol(), hardware=3),
            "a Hardware",
        ),
        (lambda: tr.Channels(*np.ones((4, 3, 5)), D_d=np.ones((3, 5))), r"D_u \(\.\.\., M, L\)"),
        (lambda: tr.design_protocol(n_ris=10**9), "more than this machine has"),
        (lambda: tr.rayleigh_channels(n_ris=10**13), "more than this machine has"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_transposed_patterns_are_named():
    right = tr.design_protocol()
    wrong = tr.Protocol(right.pilots, right.code, right.ris_downlink.T, right.ris_uplink.T)
    with pytest.raises(ValueError, match="Is ris_downlink transposed\\? It must be K x N"):
        tr.estimate(np.ones((8, 16, 64, 8)), wrong)
