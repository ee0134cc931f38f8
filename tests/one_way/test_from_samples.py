"""One-way links, against least squares in numpy, the model's equation and the bound."""

import dataclasses

import numpy as np
import pytest
from helpers import (
    OFDM,
    assert_close,
    cn,
    db,
    device,
    error_after_a_phase,
    find_channels,
    host,
    power,
    public_layout,
    quietly,
)
from hypothesis import given
from hypothesis import strategies as st

import tucker_ris as tr


def signs(K, N, seed=0):
    return np.random.default_rng(seed).choice([-1.0, 1.0], size=(K, N))


def true_cascade(channels):
    return np.einsum("...mn,...ln->...mln", host(channels.H_u), host(channels.G_u))


def errors(fit, truth):
    return power(host(fit.cascade) - truth, (-3, -2, -1)) / power(truth, (-3, -2, -1))


def test_the_simulation_is_the_equation(backend):
    rng = np.random.default_rng(0)
    channels, S, X = (
        tr.rayleigh_channels(3, 2, 5, random_state=0, direct_db=0),
        cn(rng, 7, 5),
        cn(rng, 3, 4),
    )
    H, G, D = (host(x) for x in (channels.H_d, channels.G_d, channels.D_d))
    literal = np.stack([(D.T + G @ np.diag(s) @ H.T) @ X for s in S], axis=-1)
    capture = tr.simulate_one_way(channels, device(S), pilots=device(X), direction="downlink")
    assert_close(capture.received, literal)


def test_exact_data_at_physical_scale_on_every_backend(precision):
    rng = np.random.default_rng(1)
    channels = tr.rayleigh_channels(3, 2, 5, 2, path_loss_db=80, random_state=1, direct_db=6)
    hardware, S, X = tr.Hardware(phase_walk_deg=40), device(signs(24, 5)), device(cn(rng, 2, 3))
    capture = tr.simulate_one_way(channels, S, random_state=0, pilots=X, hardware=hardware)
    before = host(capture.received).copy()
    fit = tr.estimate_one_way(capture.received, S, X)
    assert host(fit.converged & fit.has_direct & fit.has_block_phase).all()
    assert fit.cascade.dtype == capture.received.dtype
    assert (host(capture.received) == before).all()
    for one, truth in zip(fit, true_cascade(channels), strict=True):
        assert error_after_a_phase(one.cascade, truth) < -100


@given(st.integers(1, 3), st.integers(2, 6), st.integers(0, 99))
def test_one_antenna_at_an_end_is_least_squares(R, N, seed):
    rng = np.random.default_rng(seed)
    S, Y = cn(rng, 3 * N + 2, N), cn(rng, R, 1, 3 * N + 2)
    fit = quietly(tr.estimate_one_way, Y, S, direct=True, block_phase=False)
    expected = np.linalg.lstsq(np.c_[S, np.ones(len(S))], Y[:, 0].T)[0].T
    assert_close(np.c_[fit.cascade[:, 0], fit.direct], expected, 1e-8)


@pytest.mark.parametrize(("source", "K"), [("rayleigh", 12), ("rayleigh", 20), ("cdl_d_los", 24)])
def test_the_bound_is_reached_and_the_error_bar_holds(source, K):
    channels = tr.with_direct_path(find_channels(source, 12), 6, random_state=0)
    S, truth = signs(K, 16, 3), true_cascade(channels)
    capture = tr.simulate_one_way(channels, S, 30, 0)
    fit = tr.estimate_one_way(capture.received, S)
    bound = tr.cramer_rao_bound_one_way(truth, S, capture.noise_variance, direct=channels.D_u)
    assert abs(np.median(db(errors(fit, truth) / bound["cascade"]))) < 0.6
    assert abs(np.median(db(errors(fit, truth) / tr.expected_nmse(fit)["cascade"]))) < 0.6


def test_too_few_blocks_are_flagged():
    for channels, K in (
        (find_channels("cdl_d_los", 1), 12),
        (tr.rayleigh_channels(1, 1, 16, 1), 12),
    ):
        with pytest.warns(tr.ConvergenceWarning):
            fit = tr.estimate_one_way(tr.simulate_one_way(channels, signs(K, 16), 30, 0))
        assert not fit.converged.any()


@pytest.mark.parametrize(
    "code",
    [
        lambda s: s > 0,
        lambda s: (s > 0).astype("u1"),
        lambda s: s.astype("i1"),
        lambda s: np.where(s > 0, 0.9j, -0.7),
    ],
)
def test_every_coding_of_two_states_predicts_alike(code):
    S, channels = signs(50, 8), tr.rayleigh_channels(2, 2, 8, random_state=0, direct_db=0)
    received = tr.simulate_one_way(channels, S, 25, 0).received
    reference = tr.estimate_one_way(received, S).predict(signs(5, 8, 1))
    assert_close(
        tr.estimate_one_way(received, code(S)).predict(code(signs(5, 8, 1))), reference, 1e-4
    )


def test_groups_are_named_and_their_patterns_predicted():
    S, channels = (
        np.repeat(signs(40, 4), 2, 1),
        tr.rayleigh_channels(1, 2, 8, random_state=0, direct_db=0),
    )
    with pytest.warns(tr.ConvergenceWarning, match="in groups"):
        fit = tr.estimate_one_way(tr.simulate_one_way(channels, S, 60, 0))
    new = np.repeat(signs(6, 4, 1), 2, 1)
    assert_close(fit.predict(new), tr.simulate_one_way(channels, new).received, 1e-2)
    with pytest.warns(UserWarning, match="do not determine"):
        assert np.isnan(fit.predict(np.eye(8)[:1])).all()
    beams = tr.beamform_one_way(fit)
    assert beams.converged
    assert (beams.ris[::2] == beams.ris[1::2]).all()


def test_terms_that_are_ruled_out_and_corrupt_blocks_are_named():
    S, channels = signs(64, 8), tr.rayleigh_channels(3, 2, 8, random_state=0, direct_db=0)
    still = tr.simulate_one_way(channels, S, 30, 0).received
    drifting = tr.simulate_one_way(
        channels, S, 30, 0, hardware=tr.Hardware(phase_walk_deg=3)
    ).received
    assert quietly(tr.estimate_one_way, still, S, direct=False).status == tr.Status.OMITTED_OFFSET
    assert (
        quietly(tr.estimate_one_way, drifting, S, block_phase=False).status
        == tr.Status.OMITTED_PHASES
    )
    assert not quietly(tr.estimate_one_way, still[..., ::-1], S).converged
    still[..., 9] = 10 * cn(np.random.default_rng(0), 3, 2)
    assert "block 9" in quietly(tr.estimate_one_way, still, S).reason
    still[..., 9] = np.nan
    with pytest.raises(ValueError, match="block 9"):
        tr.estimate_one_way(still, S)
    assert tr.estimate_one_way(still, S, valid_blocks=np.arange(64) != 9).converged


@pytest.mark.parametrize("coupling", [0, 0.2])
def test_the_held_out_error_is_that_on_new_patterns(coupling):
    rng, S = np.random.default_rng(0), signs(2400, 32)
    Y = S @ cn(rng, 32) + coupling * (S * np.roll(S, 1, 1)) @ cn(rng, 32) + 0.2 * cn(rng, 2400) + 5
    fit = tr.estimate_one_way(Y[None, None, :200], S[:200], noise_variance=0.04)
    true = power(fit.predict(S[200:])[0, 0] - Y[200:]) / power(Y[200:] - Y.mean())
    assert abs(db(fit.held_out_error / true)) < 1.2
    assert fit.converged
    assert fit.nonlinear == bool(coupling)
    assert ("not quite linear" in str(fit)) == bool(coupling)


def test_subcarriers_share_their_phases_and_a_delay_profile(backend):
    f, columns, S, Y = public_layout(0, 100, 24, 96)
    rng, valid = np.random.default_rng(1), np.arange(100) != 7
    received = np.where(valid, Y * np.exp(2j * np.pi * rng.random(100)), np.nan)[:, None, None]
    rows = np.c_[S, np.ones(100)][valid]
    oracle = error_after_a_phase(np.linalg.lstsq(rows, Y[:, valid].T)[0].T[:, :-1], columns[:, :-1])
    for frequencies, gain in (("unknown", -1.5), (f, 2)):
        fit = tr.estimate_one_way(
            device(received), device(S), valid_blocks=valid, frequencies=frequencies
        )
        error = error_after_a_phase(fit.cascade[:, 0, 0], columns[:, :-1])
        assert host(fit.converged).shape == ()
        assert error < oracle - gain
        assert abs(db(tr.expected_nmse(fit)["cascade"]) - error) < 2
    assert error_after_a_phase(fit.at(f[3:9]).cascade[:, 0, 0], columns[3:9, :-1]) < oracle - 1


def test_noise_is_not_taken_for_phases_beside_a_strong_direct_path():
    for seed in range(4):
        _, _, S, Y = public_layout(seed, 150, 64, 60, snr_db=8)
        fit = quietly(tr.estimate_one_way, Y[:, None, None], S, frequencies="unknown")
        assert not fit.has_block_phase


def test_a_band_that_is_not_smooth_loses_nothing():
    channels = dataclasses.replace(
        tr.rayleigh_channels(2, 1, 8, 16, random_state=0), frequencies=OFDM
    )
    capture = tr.simulate_one_way(channels, signs(40, 8), 15, 0)
    alone, band = (
        power(tr.estimate_one_way(capture, frequencies=f).cascade - true_cascade(channels))
        for f in ("unknown", OFDM)
    )
    assert db(band / alone) < 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patterns": np.ones((8, 20))}, "transposed"),
        ({"patterns": np.arange(160).reshape(20, 8) % 4}, "numbers of states"),
        ({"pilots": np.ones((2, 2))}, "rank 1"),
        ({"frequencies": [1, 2]}, "2 frequencies"),
        ({"frequencies": [1, 2, 2]}, "2 times"),
        ({"direct": "yes"}, "'auto', True or False"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        tr.estimate_one_way(
            **{"received": np.ones((3, 1, 2, 20)), "patterns": signs(20, 8)} | options
        )


def test_the_fdd_benchmark_finds_a_direct_path_or_warns_of_it(backend):
    channels = tr.rayleigh_channels(3, 2, 5, 3, random_state=0, direct_db=0)
    protocol = tr.design_protocol(3, 2, 5, 4, 16, 2, direct=True)
    capture = tr.simulate_fdd(channels, protocol, 30, 0)
    with pytest.warns(UserWarning, match="direct=True"):
        tr.estimate_fdd(capture, protocol)
    fit = tr.estimate_fdd(capture, protocol, "ml")
    assert set(fit.reason) == {tr.Status.CONVERGED.reason}
    found = tr.nmse(channels, fit)
    assert max(db(x).max() for x in found.values()) < -25


def test_a_study_compares_a_users_one_way_estimator():
    def least_squares(received, patterns, pilots):
        return np.linalg.pinv(pilots).T @ received @ np.linalg.pinv(patterns).T

    protocol = {"n_bs": 3, "n_ut": 2, "n_ris": 4, "n_slots": 3, "n_blocks": 16, "n_codes": 2}
    estimators = [least_squares, "fdd_ls", "fdd_ml"]
    study = tr.sweep(estimators, 20, protocol, n_runs=6, rates=True, n_jobs=1, progress=False)
    for quantity in ("cascade_d", "cascade_u"):
        own, built_in, likeliest = (x["mean_db"] for x in study.select(quantity=quantity))
        assert own == pytest.approx(built_in)
        assert likeliest < own - 0.5
