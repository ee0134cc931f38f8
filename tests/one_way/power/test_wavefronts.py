"""Fits of few powers with a surface's shape, against written-out fronts and a physical bench."""

import numpy as np
import pytest
from bench_simulator import Bench
from helpers import assert_close, cn, db, device, host, quietly
from one_way_links import link, readings
from scipy.linalg import hadamard

import tucker_ris as tr
from tucker_ris import Status

SHAPE = (6, 9)
FRONTS = np.array([[2.1, -0.7, -0.05, -0.08], [-3.0, 1.6, -0.02, 0.01]])


def cascade_of(fronts, amplitudes, shape=SHAPE):
    y, x = (at.ravel() - at.mean() for at in np.indices(shape))
    return sum(
        c * np.exp(1j * (u * x + v * y + a * x**2 + b * y**2))
        for (u, v, a, b), c in zip(fronts, amplitudes, strict=True)
    )


def dbm_of(S, cascade, direct, floor=0.0):
    return db(abs(S @ cascade + direct) ** 2 + floor) - 60


def random_states(seed, K, N, count=2):
    states = np.random.default_rng(seed).integers(count, size=(K, N))
    return 2.0 * states - 1 if count == 2 else np.exp(2j * np.pi * states / count)


def test_two_fronts_are_found_in_a_batch_on_every_backend(precision):
    S, new = random_states(0, 50, 54, 4), random_states(1, 9, 54, 4)
    cascade = cascade_of(FRONTS, [1, 0.3j])
    dbm = np.stack([dbm_of(S, cascade, 9j), dbm_of(S, cascade, 0.5, floor=4) - 30])
    dbm[1, 7] = np.nan
    fit = tr.estimate_from_power(device(dbm), device(S), surface_shape=SHAPE)
    assert host(fit.n_fronts).tolist() == [2, 2]
    assert abs(host(fit.fronts)[:, :2] - FRONTS).max() < 0.01
    assert fit.fronts.dtype == fit.held_out_error.dtype == device(dbm).dtype
    expected = [dbm_of(new, cascade, 9j), dbm_of(new, cascade, 0.5, floor=4) - 30]
    assert abs(host(fit.predict_dbm(device(new))) - expected).max() < 0.1
    for one in fit:
        summed = cascade_of(host(one.fronts), host(one.front_amplitudes))
        assert_close(summed, host(one.cascade)[0], 1e-4)
    assert host(fit.amplitude_error(device(new[:2]))).shape == (2,)
    assert "2 wavefronts" in str(fit)


@pytest.mark.parametrize("states", [(0, 1), (-1.0, 1.0), (0.9, 0.7j)])
def test_two_states_in_any_coding_give_the_diverging_front(states):
    signs = random_states(2, 48, 54)
    dbm = dbm_of(signs, cascade_of(-FRONTS[:1], [1]), 5 + 5j)
    fit = tr.estimate_from_power(dbm, np.where(signs < 0, *states), surface_shape=SHAPE)
    assert not fit.knows_phases
    assert abs(fit.fronts[0] - FRONTS[0]).max() < 0.01


@pytest.mark.parametrize("shape", [(1, 40), (40, 1), (2, 20)])
def test_a_line_of_elements(shape):
    cascade, S = cascade_of([[1.3, -2.2, 0, 0]], [1], shape), random_states(3, 36, 40, 4)
    fit = tr.estimate_from_power(dbm_of(S, cascade, 0).round(), S, surface_shape=shape)
    assert abs(tr.beamform_one_way(fit, bits=6).ris @ cascade) > 0.97 * 40


@pytest.mark.parametrize("direct_db", [0, -20])
def test_64_readings_set_a_physical_surface_and_a_shuffled_log_does_not(direct_db, tmp_path):
    bench, S = Bench(3, direct_db=direct_db), tr.design_patterns(256, 64)
    dbm = bench.rssi(S)
    both = np.stack([dbm, np.random.default_rng(0).permutation(dbm)])
    fit = quietly(tr.estimate_from_power, both, S, surface_shape=(16, 16))
    assert fit.converged.tolist() == [True, False]
    tr.save_estimate(tmp_path / "fit.mat", fit[0])
    loaded = tr.load_estimate(tmp_path / "fit.mat")
    assert_close(loaded.fronts, fit.fronts[0], 0)
    beams = tr.beamform_one_way(loaded)
    given = bench.true_dbm(beams.ris)
    assert given > bench.true_dbm(bench.optimum(2)) - 0.7
    assert abs(beams.gain_db + db(loaded.mean_power) + 30 - given) < 1.5


def test_a_rich_channel_keeps_the_fit_of_each_element():
    one = link(0, N=16, K=160, direct_db=0)
    fit = tr.estimate_from_power(readings(one, 0), one.patterns, surface_shape=(4, 4))
    assert fit.n_fronts == 0
    assert not fit.front_amplitudes.any()
    assert_close(fit.cascade, tr.estimate_from_power(readings(one, 0), one.patterns).cascade, 0)
    assert "each element by itself" in str(fit)


def test_groups_and_fixed_elements_stay_open():
    S = np.repeat(np.repeat(random_states(4, 48, 64).reshape(-1, 8, 8), 2, 1), 2, 2)
    S[:, :2, :2] = 1
    S, cascade = S.reshape(48, -1), cascade_of([[0.6, -0.3, 0, 0]], [1], (16, 16))
    fit = quietly(tr.estimate_from_power, dbm_of(S, cascade, 30).round(), S, surface_shape=(16, 16))
    assert fit.status == Status.INCOMPLETE_PATTERNS
    assert fit.n_fronts > 0
    beams = tr.beamform_one_way(fit)
    assert beams.converged
    assert beams.ris[0] == 1
    assert abs(fit.predict_dbm(beams.ris[None]) - dbm_of(beams.ris, cascade, 30)) < 1
    assert not fit.can_predict(random_states(5, 3, 256)).any()


def test_patterns_that_are_blind_to_most_directions_are_flagged():
    S = np.random.default_rng(0).permutation(hadamard(256))[:64] * 1.0
    cascade = cascade_of([[0.9, 0.2, 0, 0]], [1], (16, 16))
    dbm = dbm_of(S, cascade, 30 + 0.5 * cn(np.random.default_rng(0), 64))
    fit = quietly(tr.estimate_from_power, dbm, S, surface_shape=(16, 16))
    assert fit.status == Status.ALIASED_PATTERNS


@pytest.mark.parametrize(("K", "shape"), [(1, (2, 2)), (3, (1, 1)), (7, (3, 4)), (30, (4, 4))])
def test_too_little_to_fit_is_flagged(K, shape):
    S = random_states(6, K, shape[0] * shape[1])
    noise = -50 + np.random.default_rng(0).normal(size=K)
    dbm = np.stack([noise, np.full(K, -50.0), np.full(K, np.nan)])
    for patterns in (S, np.ones_like(S)):
        fit = quietly(tr.estimate_from_power, dbm, patterns, surface_shape=shape)
        assert not fit.converged.any()
        assert np.isfinite(fit.cascade).all()
