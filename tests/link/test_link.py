"""Noise, patterns, channel models and the FDD benchmarks, against theory."""

import numpy as np
import pytest
import scipy.linalg
from helpers import CASCADES, MATRICES, assert_close, db, host, random_link

import tucker_ris as tr


def power(x, axis=None):
    return np.mean(abs(host(x).astype(complex)) ** 2, axis)


def test_snr_holds_for_each_realisation_at_each_end(precision):
    protocol = tr.design_protocol()
    channels = tr.rayleigh_channels(batch_shape=2, path_loss_db=100, random_state=0)
    clean = host(tr.simulate(channels, protocol).received)
    capture = tr.simulate(channels, protocol, (None, 7), 0)
    noise = power(host(capture.received) - clean, (1, 2, 3, 4))
    assert db(power(clean, (1, 2, 3, 4)) / noise) == pytest.approx(7, abs=0.1)
    assert host(capture.noise_variance[1]) / noise == pytest.approx(1, rel=0.02)
    heard = tr.simulate_fdd(channels, protocol).downlink
    variance = tr.simulate(channels, protocol, (13, np.inf)).noise_variance[0]
    assert db(power(heard, (1, 2, 3)) / host(variance)) == pytest.approx(13, abs=1e-4)


def test_filtered_noise_is_forwarded_along_the_uplink_fibre():
    base, channels = tr.design_protocol(), tr.rayleigh_channels(random_state=0)
    protocol = tr.Protocol(3 * base.pilots, 2 * base.code, base.ris_downlink, base.ris_uplink)
    clean = tr.matched_filter(tr.simulate(channels, protocol).received, protocol)

    def noise(*variances):
        capture = tr.simulate(channels, protocol, noise_variance=variances, random_state=0)
        return tr.matched_filter(capture.received, protocol) - clean

    assert power(noise(0, 5)) == pytest.approx(5 / 9 / 4, rel=0.03)
    a = np.einsum("mn,kn,ln->mkl", channels.H_u, protocol.ris_uplink, channels.G_u)
    v = noise(5, 0) / a[:, None]
    assert_close(v, np.broadcast_to(v[0], v.shape), 1e-8)
    assert power(v) == pytest.approx(5 / 9, rel=0.08)


def test_batches_broadcast_and_chunks_do_not_change_the_draws(backend):
    channels, protocol = random_link(np.random.default_rng(0), batch=(2, 3))
    shared = tr.Channels(channels.H_d[0, 0], channels.G_d, channels.H_u[0], channels.G_u)
    whole = tr.simulate(shared, protocol, 10, 0)
    with tr.config_context(memory_budget=1):
        assert_close(tr.simulate(shared, protocol, 10, 0).received, whole.received)
    assert_close(
        tr.simulate(shared, protocol).received[1, 2], tr.simulate(shared[1, 2], protocol).received
    )
    assert whole.noise_variance[0].shape == (2, 3)


def test_the_papers_design():
    protocol = tr.design_protocol(patterns="paper")
    assert_close(protocol.ris_downlink, scipy.linalg.dft(64)[:, :16])
    assert_close(protocol.ris_uplink, scipy.linalg.hadamard(64)[:, :16])
    assert_close(protocol.pilots, scipy.linalg.dft(16, "sqrtn")[:8])
    assert_close(protocol.code, scipy.linalg.dft(8, "sqrtn")[:, :4])


def test_pattern_kinds():
    def uplink(kind, **options):
        return tr.design_protocol(patterns=kind, **options).ris_uplink

    for kind in ("shuffled_dft", "scrambled_dft"):
        assert_close(uplink(kind).conj().T @ uplink(kind), 64 * np.eye(16))
    order = np.argsort(np.round(-np.angle(uplink("shuffled_dft")[:, 1]) / np.pi * 32) % 64)
    assert_close(uplink("shuffled_dft")[order], uplink("dft"))
    assert_close(abs(uplink("random_phase")), np.ones((64, 16)))
    assert set(uplink("quantized", bits=2).round(9).ravel()) == {1, -1, 1j, -1j}
    assert set(uplink("on_off").ravel()) == {0, 1}
    assert_close(uplink(("dft", np.full((64, 16), 0.5))), np.full((64, 16), 0.5))


@pytest.mark.parametrize("model", [tr.rician_channels, tr.geometric_channels])
def test_path_loss_follows_friis_at_each_carrier(model):
    geometry = tr.Geometry((28e9, 14e9), (30, 5), 2.5, (2, 3))
    channels = model(4, 2, 6, 3000, geometry=geometry, random_state=0)
    for name, carrier, distance in zip(
        MATRICES, (28e9, 28e9, 14e9, 14e9), (30, 5, 30, 5), strict=True
    ):
        expected = (299792458 / carrier / 4 / np.pi) ** 2 * distance**-2.5
        assert power(getattr(channels, name)) / expected == pytest.approx(1, rel=0.05)


def test_direct_ray_is_a_plane_wave_whose_phases_scale_with_the_carrier():
    geometry = tr.Geometry(carriers=(4e9, 2e9), surface_shape=(2, 3))
    channels = tr.rician_channels(4, 2, 6, k_factor_db=200, geometry=geometry, random_state=0)
    down, up = (H / H[0, 0] for H in (channels.H_d, channels.H_u))
    assert_close(down, up**2, 1e-8)
    row, column = np.divmod(np.arange(6), 3)
    assert_close(
        down, np.outer(down[1, 0] ** np.arange(4), down[0, 3] ** row * down[0, 1] ** column), 1e-8
    )


def test_rician_factor_sets_the_fading_depth():
    gain = abs(tr.rician_channels(batch_shape=500, k_factor_db=db(4.0), random_state=0).G_d) ** 2
    assert gain.var() / gain.mean() ** 2 == pytest.approx((2 * 4 + 1) / (4 + 1) ** 2, rel=0.05)


def test_fdd_benchmarks_match_their_theory(backend):
    """Least squares gains K T / (M N) on the downlink, and KRF keeps M + L - 1 of M L unknowns."""
    protocol = tr.design_protocol(patterns="paper")
    channels = tr.rayleigh_channels(batch_shape=100, path_loss_db=100, random_state=0)
    capture = tr.simulate_fdd(channels, protocol, 20, 0)

    def mean_db(*options):
        errors = tr.nmse(channels, tr.estimate_fdd(capture, protocol, *options), "reference")
        return [db(host(errors[key]).mean()) for key in CASCADES]

    assert mean_db("ls") == pytest.approx([-29.0, -32.0], abs=0.1)
    assert mean_db("ls_krf") == pytest.approx([-33.7, -36.7], abs=0.1)
    assert mean_db("ls", 20, 0) == pytest.approx(db(0.01 + 10 ** np.array([-2.9, -3.2])), abs=0.1)


def test_fdd_is_exact_without_noise(backend):
    channels, protocol = random_link(np.random.default_rng(0), batch=(2,), scale=1e-5)
    result = tr.estimate_fdd(tr.simulate_fdd(channels, protocol), protocol)
    assert_close(result.cascade_d, channels.cascade_d)
    assert_close(result.channels.cascade_u, channels.cascade_u)


PROTOCOL, CHANNELS = tr.design_protocol(), tr.rayleigh_channels(random_state=0)
SHORT = tr.design_protocol(n_slots=7, n_blocks=12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.design_protocol(n_ris=0), "n_ris must be an integer"),
        (lambda: tr.design_protocol(patterns="hadamar"), "Did you mean 'hadamard'"),
        (lambda: tr.design_protocol(patterns=("dft", np.ones((3, 3)))), r"\(64, 16\)"),
        (
            lambda: tr.Protocol(np.eye(2), np.ones(2), np.eye(2), np.eye(2)),
            r"code must have shape \(P, L\)",
        ),
        (lambda: tr.Protocol(np.eye(2), np.eye(2), np.eye(2), np.eye(3)), "one shape"),
        (
            lambda: tr.Protocol(np.eye(2) * np.nan, np.eye(2), np.eye(2), np.eye(2)),
            "pilots has 4 NaN",
        ),
        (
            lambda: tr.Channels(CHANNELS.H_d.T, CHANNELS.G_d, CHANNELS.H_u, CHANNELS.G_u),
            r"H_d \(16, 8\)",
        ),
        (lambda: tr.simulate(tr.rayleigh_channels(n_ris=9), PROTOCOL), r"\(\.\.\., 8, 16\)"),
        (lambda: tr.simulate(CHANNELS, PROTOCOL, np.nan), "snr_db must be"),
        (lambda: tr.simulate(CHANNELS, PROTOCOL, 3, noise_variance=(1, 1)), "not both"),
        (lambda: tr.simulate(CHANNELS, PROTOCOL, noise_variance=(1, -1)), "uplink noise_variance"),
        (lambda: tr.simulate(PROTOCOL, CHANNELS), "must be a Channels"),
        (lambda: tr.matched_filter(tr.simulate(CHANNELS, SHORT).received, SHORT), "7 slots for 8"),
        (lambda: tr.estimate_fdd(tr.simulate_fdd(CHANNELS, SHORT), SHORT), "rank M = 8"),
        (lambda: tr.rician_channels(geometry=tr.Geometry(surface_shape=(3, 3))), "16 elements"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
