"""A one-way fit is believed only if it predicts unseen blocks, and its error bar can be trusted."""

import numpy as np
import pytest
from helpers import OUTSIDE, cn, db, device, host, power, quietly
from one_way_links import link
from scipy.linalg import hadamard

import tucker_ris as tr
from tucker_ris import Status

NO_SURFACE = OUTSIDE / "measured" / "csi_no_surface.npz"


@pytest.mark.skipif(not NO_SURFACE.exists(), reason="the measured data are not here")
def test_real_packets_from_a_room_with_no_surface_are_not_believed():
    fit = quietly(tr.estimate_one_way, **np.load(NO_SURFACE))
    assert fit.status == Status.POOR_FIT
    assert "surface is in the path" in fit.reason
    assert -0.5 < db(fit.held_out_error) < 2.5


def test_the_held_out_error_is_that_of_refitting_without_each_block():
    one = link(0, N=12, K=24, antennas=(2, 1), direct_db=3)
    Y, rows = one.received[0, :, 0].T, np.c_[one.patterns, np.ones(24)]

    def left_out(rows):
        return sum(
            power(rows[k] @ np.linalg.lstsq(np.delete(rows, k, 0), np.delete(Y, k, 0))[0] - Y[k])
            for k in range(24)
        )

    assert one.fit().held_out_error == pytest.approx(left_out(rows) / left_out(rows[:, -1:]))


@pytest.mark.parametrize("seed", range(3))
def test_wrong_patterns_and_noise_are_flagged_with_their_cause(seed):
    one, rng = link(seed, N=8, K=64, antennas=(4, 2), direct_db=0), np.random.default_rng(seed)
    shifted = one.fit(patterns=np.roll(one.patterns, 1, 0))
    assert (shifted.status, shifted.slip_block < 3) == (Status.SLIPPED_LOG, True)
    unrelated = one.fit(patterns=rng.choice([-1, 1], size=(64, 8)))
    assert unrelated.status == Status.POOR_FIT
    assert "in this order" in unrelated.reason
    assert one.fit(received=cn(rng, 4, 2, 64)).status == Status.WEAK_SIGNAL


@pytest.mark.parametrize("seed", range(2))
def test_random_phases_beside_a_strong_direct_path_do_not_imitate_a_surface(seed):
    one = link(seed, N=256, K=600, F=52, direct_db=20, snr_db=10, phase=np.inf)
    fit = one.fit()
    beams = tr.beamform_one_way(fit)
    assert fit.converged
    assert one.loss_db(beams.ris) < 0.5
    assert abs(beams.gain_db - one.gain_db(beams.ris)) < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_nearly_flat_band_with_random_phases_is_right_or_flagged(seed):
    one = link(seed, K=128, F=64, spread=1e-9, phase=np.inf)
    fit = one.fit()
    assert not fit.converged or one.excess_db(fit) < 3


def test_a_flat_band_cannot_tell_a_channel_from_its_conjugate():
    fit = link(0, K=128, F=16, spread=0, phase=np.inf, direct_db=10).fit()
    assert fit.status == Status.INSEPARABLE_TERMS
    assert "flat band" in fit.reason


@pytest.mark.parametrize("K", [17, 18, 20])
def test_a_band_with_few_blocks_is_no_worse_than_its_subcarriers_alone(K):
    one = link(K, K=K, F=16, antennas=(8, 4), direct_db=6)
    band, alone = one.fit(), one.fit(frequencies=None)
    assert band.converged
    assert one.error_db(band) < db(power(alone.cascade - one.cascade) / power(one.cascade))
    assert abs(one.excess_db(band)) < 3


@pytest.mark.parametrize("seed", range(3))
def test_drift_with_no_block_to_spare_is_right_or_flagged(seed):
    one = link(seed, K=17, antennas=(2, 2), direct_db=20, phase=0.1)
    fit = one.fit()
    assert not fit.converged or one.excess_db(fit) < 6


def test_phases_are_found_with_fewer_blocks_than_elements():
    one = link(0, K=14, antennas=(8, 4), snr_db=30, phase=0.3)
    fit = one.fit()
    assert fit.converged & fit.has_block_phase
    assert one.error_db(fit) < -25


@pytest.mark.parametrize("misfit", [{"coupling_db": -20}, {"state_drift_deg": 5}])
@pytest.mark.parametrize("bits", [1, 2])
def test_the_error_bar_sees_a_misfit_that_the_subcarriers_share(misfit, bits):
    patterns = np.exp(
        2j * np.pi * np.random.default_rng(0).integers(2**bits, size=(128, 32)) / 2**bits
    )
    one = link(1, F=64, snr_db=40, direct_db=6, patterns=patterns, **misfit)
    fit = one.fit()
    assert fit.converged
    assert abs(one.excess_db(fit)) < 3


@pytest.mark.parametrize("seed", range(4))
def test_noise_is_not_taken_for_terms(seed):
    one = link(seed, N=32, K=48, F=8, snr_db=-5, direct_db=0)
    fit = one.fit()
    assert not (fit.has_block_phase | fit.has_block_delay | fit.has_block_gain)
    assert one.error_db(fit) == pytest.approx(one.error_db(one.fit(block_phase=False)))


def test_few_spare_blocks_widen_the_error_bar():
    """With two spare blocks the noise level is a guess, and a plain bar is often 6 dB too small."""
    rng, one = np.random.default_rng(0), link(0, N=8, K=11, snr_db=200, direct_db=0)
    fit = one.fit(received=one.received + 1e-3 * cn(rng, 600, 1, 1, 11), direct=True)
    errors = power(fit.cascade - one.cascade, (1, 2, 3)) / power(one.cascade)
    assert fit.converged.all()
    assert np.mean(errors > 4 * fit.expected_errors[:, 0]) < 0.01


def test_no_spare_block_is_flagged_with_the_number_needed():
    fit = link(0, N=8, K=9, direct_db=0).fit()
    assert fit.status == Status.TOO_FEW_BLOCKS
    assert "about 16" in fit.reason


@pytest.mark.parametrize("direct_db", [None, -10, 20])
def test_an_element_that_is_never_switched_stays_as_it_is(direct_db):
    S = np.tile(hadamard(16), (3, 1)).astype(float)
    one = link(0, patterns=S, direct_db=direct_db, snr_db=30)
    fit = one.fit()
    beams = tr.beamform_one_way(fit)
    assert fit.converged & beams.converged
    assert beams.ris[0] == 1
    assert one.excess_db(fit) < 6
    assert "Never switched: element 0" in str(fit)
    with pytest.warns(UserWarning, match="1 predictions are NaN"):
        predicted = fit.predict(np.stack([beams.ris, -beams.ris]))[0, 0]
    assert db(abs(predicted[0]) ** 2) == pytest.approx(db(one.power(beams.ris[None])[0]), abs=0.3)
    assert np.isnan(predicted[1])


def test_without_a_direct_path_that_element_is_known():
    one = link(0, patterns=np.tile(hadamard(16), (3, 1)).astype(float), snr_db=30)
    fit = one.fit(direct=False)
    assert fit.converged
    assert np.isfinite(fit.predict(-one.patterns)).all()
    assert one.error_db(fit) < -30


def test_patterns_that_can_imitate_a_direct_path_are_flagged():
    one = link(0, patterns=np.tile(np.eye(8), (4, 1)), snr_db=30)
    assert one.fit().status == Status.INSEPARABLE_OFFSET
    assert one.fit(direct=False).converged


@pytest.mark.parametrize("unit", [np.degrees, np.asarray])
@pytest.mark.parametrize("n_states", [4, 10**6])
def test_patterns_that_are_angles_are_flagged(unit, n_states):
    angles = (
        2 * np.pi * (np.random.default_rng(0).integers(n_states, size=(96, 16)) + 0.5) / n_states
        - np.pi
    )
    fit = link(0, patterns=np.exp(1j * angles), direct_db=0).fit(patterns=unit(angles))
    assert fit.status == Status.PATTERN_DISTORTION
    assert "exp(1j * radians)" in fit.reason


def test_real_amplitudes_are_not_taken_for_angles():
    assert link(0, patterns=np.random.default_rng(0).normal(size=(96, 16))).fit().converged


@pytest.mark.parametrize(("direct_db", "offset"), [(10, -60), (None, -60), (None, 2.5)])
def test_powers_in_dbm_are_flagged(direct_db, offset):
    one = link(0, K=128, direct_db=direct_db)
    fit = one.fit(received=db(abs(one.received[0]) ** 2) + offset)
    assert fit.status == Status.POWER_ONLY
    assert "estimate_from_power" in fit.reason


def test_a_noise_variance_that_is_stated_a_little_low_is_no_misfit():
    one = link(0, K=128, F=30, direct_db=0)
    assert not one.fit(noise_variance=one.noise_variance / 10**0.2).nonlinear
    assert one.fit(noise_variance=one.noise_variance / 10).nonlinear


def test_a_gross_misfit_is_not_excused():
    one = link(0, K=256, coupling_db=-3, snr_db=30)
    assert one.fit(noise_variance=one.noise_variance).status == Status.POOR_FIT


def test_each_link_of_a_batch_gets_what_it_would_alone(backend):
    S = link(0, N=6, K=40).patterns
    kinds = [{}, {"phase": np.inf}, {"gain_db": 2, "direct_db": 10}, {"snr_db": -20}]
    links = [link(at, F=8, antennas=(2, 2), patterns=S, **x) for at, x in enumerate(kinds)]
    received = np.stack([one.received for one in links])
    received[1, 3], received[2, ..., 7] = 0, 0
    options = {"patterns": device(S), "frequencies": links[0].frequencies}
    together = quietly(tr.estimate_one_way, device(received), **options)
    assert host(together.converged).tolist() == [True, True, True, False]
    for one, samples in zip(together, received, strict=True):
        alone = quietly(tr.estimate_one_way, device(samples), **options)
        assert host(one.status) == host(alone.status)
        assert power(host(one.cascade) - host(alone.cascade)) < 1e-6 * power(host(alone.cascade))
        assert host(one.expected_errors[0]) == pytest.approx(host(alone.expected_errors[0]), 1e-2)


def repeated(one, times, seed=0):
    """Send several packets with each pattern. They differ by fresh noise at -20 dB."""
    received = np.repeat(one.received, times, -1)
    received = received + 0.1 * cn(np.random.default_rng(seed), *received.shape)
    return one._replace(received=received, patterns=np.repeat(one.patterns, times, 0))


@pytest.mark.parametrize("seed", range(3))
def test_repeats_of_a_wrong_pattern_do_not_vouch_for_each_other(seed):
    one = repeated(link(seed, N=32, K=48, direct_db=5, snr_db=200), 8, seed)
    wrong = np.repeat(link(seed + 10, N=32, K=48).patterns, 8, 0)
    assert one.fit().converged
    assert not one.fit(patterns=wrong).converged
    one = repeated(link(seed, N=8, K=40, direct_db=5, snr_db=200), 8, seed)
    dbm, wrong = db(abs(one.received[0, 0, 0]) ** 2) - 60, np.roll(one.patterns, 80, 0)
    assert not quietly(tr.estimate_from_power, dbm, wrong).converged


def test_repeats_do_not_average_a_misfit_away():
    one = repeated(link(0, N=32, K=80, F=8, coupling_db=-14, snr_db=200), 12)
    fit, rows = one.fit(direct=True), np.c_[one.patterns, np.ones(960)]
    Y, pattern = one.received[:, 0, 0].T, np.arange(960) // 12

    def left_out(rows):
        fits = (np.linalg.lstsq(rows[pattern != n], Y[pattern != n])[0] for n in range(80))
        return sum(power(rows[pattern == n] @ x - Y[pattern == n]) for n, x in enumerate(fits))

    assert fit.nonlinear
    assert abs(one.excess_db(fit)) < 2
    plain = one.fit(direct=True, frequencies="unknown")
    assert plain.held_out_error == pytest.approx(left_out(rows) / left_out(rows[:, -1:]))


def test_matrices_of_rank_one_leave_an_element_that_is_never_switched():
    S = link(0, N=6, K=40).patterns
    S[:, 2] = 1
    one = link(0, antennas=(4, 2), direct_db=10, patterns=S)
    fit, switched = one.fit(), np.arange(6) != 2
    assert fit.converged & fit.rank_one
    assert power(fit.cascade[..., 2]) < 1e-20
    assert power((fit.cascade - one.cascade)[..., switched]) < 0.01 * power(one.cascade)


def test_repeats_do_not_tell_the_phases_from_the_surface():
    S = np.tile(link(0, N=6, K=8).patterns, (6, 1))
    assert not link(0, F=8, spread=10e-9, phase=np.inf, patterns=S).fit().converged


def test_a_pattern_that_alone_switches_an_element_hides_its_phase():
    S = link(0, N=8, K=64).patterns
    S[:, 0] = np.where(np.arange(64) == 9, -1, 1)
    assert link(0, F=30, direct_db=10, patterns=S).fit().converged
    assert (
        link(0, F=30, direct_db=10, patterns=S, phase=0.3).fit().status == Status.INSEPARABLE_TERMS
    )


@pytest.mark.parametrize("seed", range(4))
def test_slight_drift_on_a_flat_band_does_not_cost_half_the_channel(seed):
    one = link(seed, K=128, F=30, spread=0, snr_db=10, direct_db=10, phase=0.03)
    fit = one.fit()
    assert not fit.converged or one.error_db(fit) < -20
