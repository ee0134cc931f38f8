"""A phase, a delay and a gain for each packet, and the samples that drivers and loggers spoil."""

import dataclasses

import numpy as np
import pytest
from helpers import OFDM, OUTSIDE, assert_close, cn, db, device, host, power, quietly
from one_way_links import RADIOS, link, radio

import tucker_ris as tr
from tucker_ris import Status
from tucker_ris.one_way.terms.definitions import SampleGrid, without_terms

ALL_TERMS = {"phase": np.inf, "delay": 50e-9, "gain_db": 2}
measured = pytest.mark.skipif(
    not (OUTSIDE / "measured").exists(), reason="the measured data are not here"
)


def terms_of(fit):
    return [bool(x) for x in (fit.has_block_phase, fit.has_block_delay, fit.has_block_gain)]


def test_exact_data_give_back_every_term_at_physical_scale(precision):
    rng = np.random.default_rng(0)
    gains, delays = np.exp(0.3 * cn(rng, 60) + 6j * rng.random(60)), 60e-9 * rng.normal(size=60)
    one = link(
        0, N=7, K=60, F=20, antennas=(2, 1), direct_db=3, snr_db=400, packets=(gains, delays)
    )
    received = device(1e-7 * one.received)
    fit = tr.estimate_one_way(received, device(one.patterns), frequencies=one.frequencies)
    assert terms_of(fit) == [True] * 3
    assert_close(fit.block_delay, delays - delays.mean(), 1e-4)
    assert_close(fit.block_gain, abs(gains) / np.exp(np.log(abs(gains)).mean()), 1e-4)
    turn = host(fit.block_phase) - 2 * np.pi * one.frequencies[:, None] * host(fit.block_delay)
    again = (host(fit.block_gain) * np.exp(1j * turn))[:, None, None] * host(
        fit.predict(device(one.patterns))
    )
    assert_close(again, received, 1e-4)
    assert fit.block_delay.dtype == received.real.dtype


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({}, [False, False, False]),
        ({"phase": 0.2}, [True, False, False]),
        ({"delay": 10e-9}, [False, True, False]),
        ({"gain_db": 1}, [False, False, True]),
        ({"phase": np.inf, "gain_db": 1}, [True, False, True]),
        (ALL_TERMS, [True, True, True]),
    ],
)
@pytest.mark.parametrize("direct_db", [-5, 10])
def test_the_data_choose_the_terms(terms, expected, direct_db):
    one = link(1, K=96, F=40, direct_db=direct_db, **terms)
    fit = one.fit()
    assert fit.converged
    assert terms_of(fit) == expected
    assert one.error_db(fit) < -20
    assert abs(one.excess_db(fit)) < 3


@pytest.mark.parametrize(
    ("terms", "option", "status"),
    [
        ({"delay": 10e-9}, "block_delay", Status.OMITTED_DELAYS),
        ({"gain_db": 1}, "block_gain", Status.OMITTED_GAINS),
    ],
)
def test_a_term_that_is_ruled_out_is_named(terms, option, status):
    fit = link(0, K=96, F=40, direct_db=10, **terms).fit(**{option: False})
    assert fit.status == status
    assert f"{option}=True" in fit.reason


def test_terms_that_are_required_are_fitted():
    fit = link(0, K=96, F=40, direct_db=0).fit(block_phase=True, block_delay=True, block_gain=True)
    assert fit.converged
    assert terms_of(fit) == [True] * 3
    assert abs(fit.block_delay).max() < 5e-9


def test_terms_that_no_such_capture_shows_are_refused():
    with pytest.raises(tr.IdentifiabilityError, match="delay for each block needs the frequencies"):
        link(0, F=8).fit(block_delay=True, frequencies="unknown")
    with pytest.raises(tr.IdentifiabilityError, match="gain for each block needs several"):
        link(0).fit(block_gain=True)


def test_on_a_flat_band_the_terms_hide_the_surface():
    fit = link(0, K=128, F=30, spread=0, direct_db=10, **ALL_TERMS).fit()
    assert fit.status == Status.INSEPARABLE_TERMS


@measured
@pytest.mark.parametrize("name", RADIOS)
def test_the_setting_is_near_the_best_with_measured_radios(name):
    one = link(5, N=64, direct_db=10, **radio(name, 5))
    fit = one.fit()
    beams = tr.beamform_one_way(fit)
    best = tr.beamform_one_way(one.as_known(fit))
    assert fit.converged
    assert one.gain_db(best.ris) - one.gain_db(beams.ris) < 0.3
    assert abs(beams.gain_db - one.gain_db(beams.ris)) < 0.3


def test_the_gain_allows_for_the_optimism_of_the_fit():
    promised, predicted = [], []
    for seed in range(12):
        one = link(seed, N=64, K=192, snr_db=3)
        beams = quietly(tr.beamform_one_way, fit := one.fit())
        truth = one.gain_db(beams.ris)
        promised.append(beams.gain_db - truth)
        predicted.append(fit.predict_dbm(beams.ris[None])[0] - 30 - db(one.power(beams.ris[None])))
    assert abs(np.mean(promised)) < 1
    assert np.mean(predicted) > 2
    assert "over the mean of the measured patterns" in str(beams)


@pytest.mark.parametrize("junk", [0, np.nan, 60 - 20j])
def test_spoilt_subcarriers_and_lost_packets_are_left_out_and_named(junk):
    one = link(2, K=96, F=40, direct_db=10, **ALL_TERMS)
    subcarriers, blocks = (
        ~np.isin(np.arange(40), [0, 1, 20, 39]),
        ~np.isin(np.arange(96), [0, 50, 51]),
    )
    received = np.where(subcarriers[:, None, None, None], one.received, junk) * blocks
    fit = one.fit(received=received)
    stated = one.fit(valid_subcarriers=subcarriers, valid_blocks=blocks)
    assert fit.converged
    assert (fit.valid_subcarriers == subcarriers).all()
    assert (fit.valid_blocks == blocks).all()
    assert "without block 0, 50, 51" in str(fit)
    assert "without subcarrier 0, 1, 20, 39" in str(fit)
    assert_close(fit.cascade, stated.cascade)
    truth = one._replace(cascade=one.cascade[subcarriers], direct=one.direct[subcarriers])
    assert abs(fit.predict_dbm(one.patterns) - 30 - db(truth.power(one.patterns))).max() < 0.5
    assert power(fit.at(one.frequencies[20:21]).cascade) == pytest.approx(
        power(one.cascade[20]), 0.1
    )


@pytest.mark.parametrize("terms", [{}, ALL_TERMS])
@pytest.mark.parametrize(("block", "lost"), [(15, "reading"), (100, "pattern"), (180, "reading")])
def test_a_log_that_lost_a_row_is_flagged_near_that_block(terms, block, lost):
    one = link(3, K=200, F=30, direct_db=10, **terms)
    received, patterns = np.delete(one.received, block, -1), one.patterns[:-1]
    if lost == "pattern":
        received, patterns = one.received[..., :-1], np.delete(one.patterns, block, 0)
    fit = one.fit(received=received, patterns=patterns)
    assert fit.status == Status.SLIPPED_LOG
    assert abs(fit.slip_block - block) <= 3
    assert f"near block {fit.slip_block}" in fit.reason


def test_the_simulator_gives_each_block_a_delay_and_a_gain(backend):
    channels = tr.rayleigh_channels(1, 1, 4, len(OFDM), random_state=0)
    channels = dataclasses.replace(channels, frequencies=OFDM)
    S, hardware = (
        device(link(0, N=4, K=400).patterns),
        tr.Hardware(delay_jitter_ns=20, gain_jitter_db=2),
    )
    ideal, real = (
        host(tr.simulate_one_way(channels, S, 10, 0, hardware=x).received)[:, 0, 0]
        for x in (None, tr.Hardware(gain_jitter_db=2))
    )
    assert_close(real, ideal * (real / ideal)[0].real)  # The gain scales the noise too.
    assert db(abs(real / ideal)[0] ** 2).std() == pytest.approx(2, 0.1)
    ideal, real = (
        host(tr.simulate_one_way(channels, S, None, 0, hardware=x).received)[:, 0, 0]
        for x in (None, hardware)
    )
    step = np.angle((real / ideal)[1] / (real / ideal)[0])
    assert (step / (2 * np.pi * (OFDM[1] - OFDM[0]))).std() == pytest.approx(20e-9, 0.1)
    with pytest.raises(ValueError, match="needs channels with frequencies"):
        tr.simulate_one_way(tr.rayleigh_channels(1, 1, 4), S, hardware=hardware)


@pytest.mark.parametrize("seed", range(4))
def test_terms_on_a_nearly_flat_band_do_not_hide_a_late_slip(seed):
    one = link(seed, N=32, K=160, F=64, spread=8e-9, direct_db=10, **ALL_TERMS)
    assert not one.fit(
        received=np.delete(one.received, 140, -1), patterns=one.patterns[:-1]
    ).converged


def test_the_error_bar_allows_for_the_bias_that_coupling_gives_the_phases():
    links = [
        link(seed, K=256, F=30, snr_db=30, direct_db=10, phase=0.3, coupling_db=-20)
        for seed in range(6)
    ]
    fits = [one.fit() for one in links]
    assert not any(fit.has_block_gain | fit.has_block_delay for fit in fits)
    assert abs(np.median([one.excess_db(fit) for one, fit in zip(links, fits, strict=True)])) < 3


@measured
@pytest.mark.parametrize("direct_db", [10, 20])
def test_two_packets_for_each_element_serve_a_room_with_short_echoes(direct_db):
    """Free terms could explain anything here, and beside the direct path they hide the surface."""
    rows = []
    for seed, name in enumerate(2 * RADIOS[:2]):
        one = link(seed, N=64, direct_db=direct_db, spread=20e-9, **radio(name, seed, K=128))
        beams = quietly(tr.beamform_one_way, fit := one.fit())
        promise_off = abs(beams.gain_db - one.gain_db(beams.ris))
        rows.append((one.loss_db(beams.ris), promise_off, abs(one.excess_db(fit)), fit.converged))
    loss, promise_off, excess, converged = np.transpose(rows)
    assert np.median(loss) < 0.7
    assert np.median(promise_off) < 0.5
    assert excess.max() < 4
    assert converged.sum() >= 2


def test_a_strong_direct_path_does_not_spoil_random_phases_alone():
    one = link(0, N=128, K=300, F=52, direct_db=20, spread=15e-9, phase=np.inf)
    fit = one.fit()
    assert fit.converged
    assert one.loss_db(tr.beamform_one_way(fit).ris) < 0.5


@pytest.mark.parametrize("even", [True, False])
def test_a_wide_band_loses_its_terms_as_the_equation_says(backend, even):
    rng = np.random.default_rng(0)
    f = 5e9 + 312.5e3 * (np.delete(np.arange(120), [3, 60]) if even else 120 * rng.random(118))
    grid, samples = SampleGrid(2, 1, 118, f), cn(rng, 2, 5, 2, 118)
    values = 3 * rng.normal(size=(2, 3, 5))
    delay, phase, gain = values.swapaxes(0, 1)[..., None, None]
    wanted = samples / np.exp(gain + 1j * phase - 2j * np.pi * delay * grid.offsets)
    found = without_terms(device(samples.reshape(2, 5, -1)), device(values), grid)
    assert_close(host(found), wanted.reshape(2, 5, -1), 1e-11)


@pytest.mark.parametrize("direct_db", [None, 15])
def test_packets_that_a_gain_control_has_levelled_get_a_gain(direct_db):
    """Beside the direct path the elements can imitate those gains, and the residual hides them."""
    one = link(1, N=32, K=128, F=30, snr_db=15, direct_db=direct_db, phase=np.inf, delay=30e-9)
    amplitudes = np.linalg.norm(one.received, axis=0)
    fit = one.fit(received=one.received / amplitudes * np.exp(np.log(amplitudes).mean()))
    assert fit.converged
    assert fit.has_block_gain
    assert one.excess_db(fit) < 3
    ours, best = (tr.beamform_one_way(x).ris for x in (fit, one.as_known(fit)))
    assert one.gain_db(best) - one.gain_db(ours) < 0.5


def test_gains_are_found_without_a_direct_path():
    links = [link(s, N=64, K=256, F=30, phase=np.inf, delay=10e-9, gain_db=1) for s in range(3)]
    fits = [one.fit() for one in links]
    assert sum(fit.converged and fit.has_block_gain for fit in fits) >= 2
    assert np.median([one.error_db(fit) for one, fit in zip(links, fits, strict=True)]) < -20
