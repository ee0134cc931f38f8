"""Fits of powers are for the bench as it is at the end."""

import numpy as np
import pytest
from bench_simulator import Bench
from helpers import cn, db, device, host, quietly
from one_way_links import link, readings

import tucker_ris as tr
from tucker_ris import Status


def joined(block):
    """Return the later link, and readings of which those before a block are of another."""
    before = link(0, N=8, K=200, direct_db=3)
    after = link(1, patterns=before.patterns, direct_db=3)
    return after, np.r_[readings(before, 0)[:block], readings(after, 1)[block:]]


def test_the_latest_state_is_fitted_or_the_fit_is_flagged(backend):
    after, early = joined(70)
    logs = np.stack([early, joined(190)[1], joined(0)[1]])
    fit = quietly(tr.estimate_from_power, device(logs), device(after.patterns))
    assert host(fit.status).tolist() == [0, Status.CHANGED_BENCH, 0]
    assert abs(host(fit.change_block) - [70, 190, -1]).max() <= 5
    assert not host(fit.valid_blocks)[0, :65].any()
    assert "near block" in fit.reason[1]
    beams = tr.beamform_one_way(fit[0])
    assert after.loss_db(beams.ris) < 0.5
    assert abs(host(beams.gain_db) - after.gain_db(beams.ris)) < 0.7


def test_a_drift_of_the_gain_is_removed():
    one = link(2, N=8, K=200, direct_db=8)
    drift_db = 2 * np.linspace(1, 0, 200) ** 2
    fit = tr.estimate_from_power(db(one.power(one.patterns)) - 60 + drift_db, one.patterns)
    assert abs(20 * np.log10(fit.drift) - drift_db).max() < 0.1
    assert abs(db(fit.mean_power / one.power(one.patterns).mean()) + 90) < 0.1
    assert db(fit.held_out_error) < -25
    assert "Drift:" in str(fit)


def test_a_passer_by_is_named_and_can_be_masked():
    bench, S = Bench(0, shape=(4, 8), walker=(100, 160)), tr.design_patterns(32, 400)
    dbm = bench.rssi(S)
    with pytest.warns(tr.ConvergenceWarning, match="set them to NaN"):
        fit = tr.estimate_from_power(dbm, S)
    named = np.flatnonzero(fit.corrupt_blocks)
    assert 70 < named[0] < 120
    assert 140 < named[-1] < 190
    assert f"{named[0]}-{named[-1]}" in fit.reason
    assert tr.estimate_from_power(np.ma.array(dbm, mask=fit.corrupt_blocks), S).converged


def test_dead_elements_are_named_although_fronts_are_chosen():
    bench = Bench(1, shape=(8, 8), dead=[27], coupling_db=None, wall=0, snr_db=12, direct_db=5)
    S = tr.design_patterns(64, 512)
    fit = tr.estimate_from_power(dbm := bench.rssi(S), S, surface_shape=(8, 8))
    assert fit.n_fronts > 0
    assert fit.dead_elements[27]
    np.testing.assert_array_equal(fit.free_cascade, tr.estimate_from_power(dbm, S).cascade)


def test_a_receiver_that_moves_halfway_through_few_readings(backend):
    """The third link is still, but so noisy that its halves are fitted too."""
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(48), 8)
    S = 2.0 * host(tr.design_patterns(48, 96)) - 1
    before = S @ np.exp(1j * (0.9 * column - 0.5 * row)) + 7
    after = S @ np.exp(1j * (1.8 * column - 0.5 * row)) + 7j
    fields = np.stack([np.r_[before[:48], after[48:]], np.r_[before[:56], after[56:]], after])
    dbm = db(abs(fields + [[0.3], [0.3], [4]] * cn(rng, 3, 96)) ** 2).round() - 60
    fit = quietly(tr.estimate_from_power, device(dbm), device(S), surface_shape=(6, 8))
    assert abs(host(fit.change_block) - [48, 56, -1]).max() <= 4
    assert host(fit.converged).all()
    assert abs(abs(host(fit.fronts)[:, 0, 0]) - 1.8).max() < 0.1


def test_healthy_elements_where_fronts_cancel_are_not_named():
    row, column = np.divmod(np.arange(96), 12)
    cascade = np.exp(1j * (0.9 * column - 0.5 * row)) * (1 - np.exp(2j * np.pi * column / 12))
    S = 2.0 * tr.design_patterns(96, 80) - 1
    fit = tr.estimate_from_power(db(abs(S @ cascade + 12) ** 2).round(), S, surface_shape=(8, 12))
    assert fit.converged
    assert not fit.dead_elements.any()
    assert not fit.free_cascade.any()


def test_a_move_before_the_last_tenth_of_noisy_readings_is_not_believed():
    rng, n_believed = np.random.default_rng(0), 0
    for seed in range(6):
        before = link(seed, N=16, K=128, direct_db=0)
        after = link(seed + 10, patterns=before.patterns, direct_db=0)
        samples = np.r_[before.received[0, 0, 0, :115], after.received[0, 0, 0, 115:]]
        dbm = db(abs(samples + 0.3 * cn(rng, 128)) ** 2) - 60
        n_believed += quietly(tr.estimate_from_power, dbm, before.patterns).converged
    assert n_believed == 0


def test_patterns_that_are_played_again_after_a_move_count_as_new_ones(backend):
    after, dbm = joined(190)
    again, patterns = np.r_[dbm, readings(after, 2)], np.r_[after.patterns, after.patterns]
    fit = tr.estimate_from_power(device(again), device(patterns))
    assert bool(fit.converged)
    assert abs(host(fit.change_block) - 190) <= 5
    first_lost = np.where(np.arange(400) < 200, np.nan, again)
    assert bool(tr.estimate_from_power(device(first_lost), device(patterns)).converged)
