"""Verdicts and diagnostics of complex samples from a physical bench."""

import tracemalloc

import numpy as np
import pytest
from bench_simulator import Bench
from changing_benches import boast_db, fit_of, measure
from helpers import cn, db, device, host, power, quietly
from one_way_links import link, plane_waves

import tucker_ris as tr
from tucker_ris import Status


@pytest.mark.parametrize("shape", [None, (8, 8)])
def test_dead_elements_are_named_with_and_without_the_shape(shape):
    bench = Bench(0, shape=(8, 8), dead=(9, 37), wall=0.1)
    states = tr.design_patterns(64, 512)
    fit = fit_of(bench, measure(bench, states), states, surface_shape=shape)
    assert np.flatnonzero(fit.dead_elements).tolist() == [9, 37]


def test_held_out_powers_exist_with_fewer_patterns_than_elements():
    bench, states = Bench(0, shape=(8, 8)), tr.design_patterns(64, 40)
    fit = fit_of(bench, measure(bench, states), states, surface_shape=(8, 8))
    assert 0.7 < np.corrcoef(fit.measured_power, fit.held_out_power)[0, 1] < 0.999


@pytest.mark.parametrize("noise_is_stated", [False, True])
def test_a_good_fit_at_a_low_snr_has_enough_blocks(noise_is_stated):
    """The noise is stronger than the surface, so no fit could predict half of the variation."""
    rng, (rows, columns) = np.random.default_rng(0), np.divmod(np.arange(256), 16)
    cascade, S = np.exp(0.7j * rows + 1.9j * columns) / 16, rng.choice([-1.0, 1.0], (200, 256))
    received = (S @ cascade + 1.2 * cn(rng, 200))[None, None]
    stated = 1.2**2 if noise_is_stated else None
    fit = tr.estimate_one_way(received, S, noise_variance=stated, surface_shape=(16, 16))
    assert fit.converged
    assert fit.held_out_error > 0.5
    assert db(power(fit.cascade - cascade)) < min(-6, db(fit.expected_errors[0]) + 2)


def test_a_setting_from_a_low_snr_keeps_its_promise():
    states, boasts = tr.design_patterns(32, 256), []
    for bench in (Bench(seed, shape=(4, 8), snr_db=0) for seed in range(12)):
        fit = fit_of(bench, measure(bench, states), states)
        boasts.append(boast_db(bench, states, quietly(tr.beamform_one_way, fit)))
    assert abs(np.mean(boasts)) < 0.7


@pytest.mark.parametrize(
    ("K", "shape", "snr_db"), [(50, (8, 8), 5), (129, None, 5), (129, (8, 8), 0), (129, None, 40)]
)
def test_a_greedy_search_s_log_fails_for_its_patterns_unless_noise_is_slight(K, shape, snr_db):
    bench = Bench(0, shape=(8, 8), snr_db=snr_db, coupling_db=None)
    best, states = bench.rng.integers(2, size=64), []
    for step in range(K):
        states.append(best ^ (np.arange(64) == step % 64))
        best = max(best, states[-1], key=bench.true_dbm)
    samples = measure(bench, states := np.array(states))
    fit = fit_of(bench, samples, states, surface_shape=shape)
    assert fit.status == (Status.ALIKE_PATTERNS if snr_db < 10 else Status.CONVERGED)


@pytest.mark.parametrize("direction", ["ris_downlink", "ris_uplink"])
def test_a_pattern_that_is_held_for_half_a_capture_is_no_slip_and_no_change(direction):
    S = getattr(tr.design_protocol(4, 2, 16, 4, 48, 2, patterns="anchored"), direction)
    links = [link(seed, patterns=S, antennas=(2, 2), snr_db=15) for seed in range(30)]
    assert tr.estimate_one_way(np.concatenate([x.received for x in links]), S).converged.all()


def test_a_slip_among_repeated_patterns_is_still_found():
    S = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], (80, 8)), 2, axis=0)
    one = link(0, patterns=S, antennas=(2, 2))
    fit = one.fit(received=np.delete(one.received[0], 100, -1), patterns=S[:-1])
    assert fit.status == Status.SLIPPED_LOG
    assert abs(fit.slip_block - 100) <= 2


@pytest.mark.parametrize("direct_db", [None, 10])
def test_a_phase_for_each_antenna_is_named_and_the_remedy_works(direct_db):
    one = link(0, N=8, K=64, F=16, antennas=(2, 1), direct_db=direct_db, phase=np.inf)
    turned = one.received * 1j ** np.random.default_rng(0).integers(4, size=(2, 1, 64))
    assert one.fit(received=turned).status == Status.ANTENNA_PHASES
    assert one.fit(received=turned.swapaxes(0, 1)[:, :, None]).converged.all()


def test_a_sweep_of_10001_points_takes_little_memory():
    one = link(0, frequencies=np.linspace(5e9, 6e9, 10_001), snr_db=10, direct_db=0)
    tracemalloc.start()
    fit, (_, peak) = one.fit(), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 512 * 2**20
    assert one.error_db(fit) < -28  # Least squares has -15 dB.


@pytest.mark.parametrize("jitter", [0, 0.2])
def test_a_long_sweep_s_delays_are_those_of_the_stored_matrix(backend, monkeypatch, jitter):
    rng = np.random.default_rng(0)
    frequencies = 1e6 * (rng.permutation(40)[:35] + jitter * rng.random(35))
    one = link(0, N=4, K=24, frequencies=frequencies)
    one = one._replace(received=device(one.received), patterns=device(one.patterns))
    fits = [one.fit(frequencies=frequencies.tolist())]
    monkeypatch.setattr("tucker_ris.inference._delay_profile._MOST_STORED", 500)
    fits.append(one.fit(frequencies=frequencies.tolist()))
    assert np.allclose(*(host(x.cascade) for x in fits))


def test_the_error_bar_of_sixteen_patterns_holds():
    rows = [plane_waves(seed) for seed in range(3)]
    converged, excess = np.concatenate(rows, axis=1)
    assert converged.mean() > 0.3
    assert np.nanmax(excess) < 5
