"""A bench that drifts, changes for good, or is disturbed for a while."""

import numpy as np
import pytest
from bench_simulator import F0, Bench
from changing_benches import boast_db, fit_of, measure, nudged
from helpers import cn, db, device, host, power, quietly
from one_way_links import link
from scipy.linalg import hadamard

import tucker_ris as tr
from tucker_ris import Status


def spliced(seed, block, **options):
    """Return a link whose channel is another one before this block."""
    later = link(seed, **{"N": 12, "K": 120, "direct_db": 0} | options)
    earlier = link(seed + 1000, **{"direct_db": 0} | options | {"patterns": later.patterns})
    is_later = np.arange(len(later.patterns)) >= block
    return later._replace(received=np.where(is_later, later.received, earlier.received))


def warmed(one, gain_db=0.5, degrees=40):
    """Return a link that warms up, and its factor on each block, which ends at one."""
    cold = np.exp(-2 * np.linspace(0, 1, len(one.patterns))) - np.exp(-2)
    drift = np.exp((gain_db * np.log(10) / 20 - 1j * np.radians(degrees)) * cold / cold[0])
    return one._replace(received=one.received * drift), drift


def test_each_link_of_a_batch_has_its_own_history(precision):
    still, early, late = (spliced(0, block) for block in (0, 50, 112))
    warm, drift = warmed(still)
    passed = still.received * np.where((np.arange(120) >= 40) & (np.arange(120) < 55), 0.4, 1)
    received = np.concatenate([x.received for x in (still, early, late, warm)] + [passed]) * 1e-5
    fit = quietly(tr.estimate_one_way, device(received), device(still.patterns))

    assert host(fit.status).tolist() == [0, 0, Status.CHANGED_BENCH, 0, Status.CORRUPT_BLOCKS]
    assert np.allclose(host(fit.change_block), [-1, 50, 112, -1, -1], atol=1)
    assert host(fit.has_drift).tolist() == [False, False, False, True, False]
    assert abs(host(fit.drift)[3] - drift).max() < 0.1  # Of 0.7 in all.
    for at in (0, 1, 3, 4):
        error = power(1e5 * host(fit.cascade)[at] - still.cascade) / power(still.cascade)
        assert db(error) < min(-22, db(host(fit.expected_errors)[at, 0]) + 4)
    corrupt = host(fit.corrupt_blocks)
    assert corrupt[4, 40:55].all()
    assert corrupt.sum() <= 35
    assert not host(fit.valid_blocks)[1, :50].any()
    assert "changed near block 11" in fit.reason[2]
    assert "this is the fit of the blocks since" in str(fit[1])
    assert "the fit is for the last block" in str(fit[3])


@pytest.mark.parametrize("block", [4, 20, 60, 95])
@pytest.mark.parametrize("options", [{"direct_db": None}, {"F": 16, "antennas": (2, 1)}])
def test_the_latest_state_is_fitted(block, options):
    fit = (one := spliced(block, block, **options)).fit()
    assert fit.converged
    assert abs(fit.change_block - block) <= 3
    assert one.error_db(fit) < -15


@pytest.mark.parametrize(("K", "block"), [(24, 20), (120, 117)])
def test_a_change_in_the_last_few_blocks_is_not_taken_for_corrupt_ones(K, block):
    fit = spliced(1, block, K=K, snr_db=35).fit()
    assert (fit.status, fit.change_block) == (Status.CHANGED_BENCH, block)
    assert not quietly(tr.beamform_one_way, fit).converged


def test_a_change_is_found_among_held_patterns_and_lost_blocks():
    patterns = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], (80, 12)), 3, axis=0)
    one = spliced(2, 120, patterns=patterns, coupling_db=-15)
    fit = one.fit(valid_blocks=np.arange(240) % 7 > 0)
    assert fit.converged
    assert abs(fit.change_block - 120) <= 6


def test_a_moved_receiver_gets_the_setting_of_its_new_place_from_few_blocks():
    bench, states = Bench(3, shape=(8, 8)), tr.design_patterns(64, 150)
    fit = fit_of(bench, measure(bench, states, 100), states, surface_shape=(8, 8))
    beams = tr.beamform_one_way(fit)
    assert abs(fit.change_block - 100) <= 3
    assert abs(boast_db(bench, states, beams)) < 1.5
    assert bench.true_dbm(beams.ris) > bench.true_dbm(bench.optimum()) - 1.5


@pytest.mark.parametrize("seed", [1, 66])
def test_terms_do_not_stand_in_for_a_move(seed, backend):
    bench, states, samples, block = nudged(seed)
    fit = fit_of(bench, device(samples), device(states))
    assert abs(host(fit.change_block) - block) <= 2
    assert not fit.has_block_phase
    assert abs(host(fit.predict(device(states)))[:, 0, 0].T - bench.true(states)).mean() < (
        0.3 * bench.unit
    )


@pytest.mark.parametrize("kind", ["jitter", "wander", "gain step"])
def test_a_radio_s_own_terms_are_no_change(kind):
    steps = np.random.default_rng(0).normal(size=64)
    gains = {
        "jitter": np.exp(0.5j * steps),
        "wander": np.exp(0.3j * steps.cumsum()),
        "gain step": np.exp(6j * steps) * np.where(np.arange(64) < 30, 1, 2),
    }[kind]
    fit = link(0, N=32, K=64, F=40, direct_db=5, snr_db=30, packets=(gains, 0 * steps)).fit()
    assert (fit.converged, fit.change_block) == (True, -1)


@pytest.mark.parametrize("held", [1, 4])
def test_still_benches_with_a_misfit_are_not_said_to_change(held):
    states = np.repeat(tr.design_patterns(16, 64), held, axis=0)
    benches = (Bench(seed, shape=(4, 4), snr_db=35, drift=(0, 0)) for seed in range(100))
    fit = quietly(tr.estimate_one_way, np.stack([x.vna(states).T[None] for x in benches]), states)
    assert (fit.change_block >= 0).sum() + fit.has_drift.sum() <= 1
    assert not fit.corrupt_blocks.any()


def test_a_drift_on_one_frequency_is_fitted_and_drawn():
    bench = Bench(0, shape=(8, 8), direct_db=10, drift=(0.5, 40), tau=100, coupling_db=None)
    states = tr.design_patterns(64, 256)
    fit = fit_of(bench, measure(bench, states), states)
    assert fit.converged
    assert db(fit.held_out_error) < -19
    assert np.angle(fit.drift[0], deg=True) == pytest.approx(-40 * (1 - np.exp(-2.55)), abs=2)
    assert "Drift, against the last block" in [axes.get_title() for axes in fit.plot().axes]


def test_a_bench_that_drifts_and_is_moved_has_both_found():
    bench = Bench(1, shape=(8, 8), direct_db=10, drift=(0.5, 40), tau=200)
    states = tr.design_patterns(64, 400)
    fit = fit_of(bench, measure(bench, states, 150), states)
    assert (fit.converged, fit.has_drift) == (True, True)
    assert abs(fit.change_block - 150) <= 5
    assert "Not used" in [x.get_text() for x in fit.plot().axes[0].get_legend().get_texts()]


def test_a_drift_replaces_terms_that_would_hide_the_surface():
    bench = Bench(
        1, shape=(4, 4), freqs=F0 + 1e4 * np.arange(4), direct_db=20, drift=(1, 20), tau=100
    )
    states = tr.design_patterns(16, 128)
    fit = fit_of(bench, measure(bench, states), states)
    assert (fit.converged, fit.has_drift, fit.has_block_gain) == (True, True, False)


def test_a_drift_is_smooth_in_the_capture_s_times():
    one = link(4, N=12, K=120, direct_db=10, snr_db=30)
    times = np.r_[np.arange(60.0), 400 + np.arange(60)]  # With a pause in the middle.
    received = one.received[0] * np.exp(1e-3j * (times - times[-1]))
    fit = tr.estimate_one_way(tr.OneWayCapture(received, one.patterns, times=times))
    assert (fit.has_drift, fit.change_block) == (True, -1)
    assert one.error_db(fit) < -30


def test_a_passer_by_is_a_span_without_which_the_fit_converges():
    bench, states = Bench(0, shape=(8, 8), walker=(200, 260)), tr.design_patterns(64, 512)
    fit = fit_of(bench, samples := measure(bench, states), states)
    span = np.flatnonzero(fit.corrupt_blocks)
    assert np.allclose(span[[0, -1]], [200, 260], atol=15)
    assert len(span) == np.ptp(span) + 1
    assert fit_of(bench, samples, states, valid_blocks=fit.valid_blocks).converged


def test_the_summary_says_where_patterns_hide_a_drift():
    rows = hadamard(64)[:, 1:48].astype(float)
    natural, shuffled = (
        link(0, patterns=x).fit() for x in (rows, np.random.default_rng(0).permutation(rows))
    )
    assert (natural.hides_drift, shuffled.hides_drift) == (True, False)
    assert "random order" in str(natural)
    assert "random order" not in str(shuffled)


@pytest.mark.parametrize("noise_is_stated", [False, True])
def test_a_misfit_is_part_of_the_mean_power_and_noise_is_not(noise_is_stated):
    rng = np.random.default_rng(0)
    S = rng.choice([-1.0, 1.0], (2000, 8))
    linear = S @ np.exp(2j * np.pi * rng.random(8))
    clean = np.stack([linear + 0.85 * S[:, 0] * S[:, 1], linear])
    variance = np.array([1e-3, 8])
    received = clean + variance[:, None] ** 0.5 * cn(rng, 2, 2000)
    stated = variance if noise_is_stated else None
    fit = tr.estimate_one_way(received[:, None, None], S, noise_variance=stated)
    assert (abs(db(fit.mean_power / (abs(clean) ** 2).mean(1))) < [0.05, 0.7]).all()


def test_a_history_survives_its_file(tmp_path):
    fit = warmed(spliced(0, 30))[0].fit()
    tr.save_estimate(tmp_path / "fit.mat", fit)
    assert "Change:" in str(fit)
    assert str(tr.load_estimate(tmp_path / "fit.mat")) == str(fit)


def test_each_block_of_a_moving_link_has_the_channel_of_its_time():
    moving, S = tr.rayleigh_channels(2, 3, 4, random_state=0, speed=10), tr.design_patterns(4, 6)
    capture = tr.simulate_one_way(moving, S, times=(times := 1e-3 * np.arange(6)))
    for k, t in enumerate(capture.times):
        still = tr.simulate_one_way(moving.at_time(t), S)
        assert np.allclose(capture.received[..., k], still.received[..., k])
    with pytest.raises(ValueError, match="times"):
        tr.OneWayCapture(capture.received, S, times=times[::-1])
