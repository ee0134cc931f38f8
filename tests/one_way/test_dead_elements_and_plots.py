"""Dead elements, and the pictures of a surface."""

import dataclasses

import numpy as np
import pytest
from helpers import assert_close, cn, db, device, host, quietly
from one_way_links import link

import tucker_ris as tr

SHAPE, N, DEAD = (6, 8), 48, [3, 20, 21]
ROWS, COLUMNS = np.divmod(np.arange(N), 8)
PHASES = 0.3 * ROWS - 0.5 * COLUMNS
TAPER = 10 ** (-COLUMNS / 10)  # The far edge is 14 dB weaker.
PATTERNS = tr.design_patterns(N, 400)


def received(dead=DEAD, noise=0.1, taper=1, batch=()):
    cascade = np.exp(1j * PHASES) * taper * ~np.isin(np.arange(N), dead)
    clean = 8 + PATTERNS @ cascade
    return 1e-5 * (clean + noise * cn(np.random.default_rng(0), *batch, 1, 1, len(PATTERNS)))


def fit_of(samples, patterns=PATTERNS):
    fit = quietly(tr.estimate_one_way, device(samples), device(patterns))
    return dataclasses.replace(fit, surface_shape=SHAPE)


def named(fit):
    return np.flatnonzero(host(fit.dead_elements)).tolist()


def test_dead_elements_are_named_in_each_link(precision):
    fit = fit_of(np.stack([received(), received([]), np.nan * received()]))
    assert [named(fit[at]) for at in range(3)] == [DEAD, [], []]
    assert host(fit.dead_elements).sum(1).tolist() == [3, 0, 0]
    assert "Dead or stuck:  element 3, 20, 21 (counted from 0)\n" in str(fit[0])
    assert "Dead" not in str(fit[1])


def test_without_noise_and_from_powers():
    assert named(fit_of(received(noise=0))) == DEAD
    powers = 20 * np.log10(abs(received()[0, 0]))
    assert named(tr.estimate_from_power(powers, PATTERNS, surface_shape=SHAPE)) == DEAD


def test_an_element_is_compared_with_its_neighbours():
    assert named(fit_of(received([9], noise=0.5, taper=TAPER))) == [9]
    dark = np.where(COLUMNS < 5, 1, 1e-3)  # Nothing shows there, so no element stands out.
    assert named(fit_of(received([], taper=dark))) == []


def test_a_weak_element_that_shows_is_not_dead():
    assert named(fit_of(received([], noise=0.01, taper=np.where(np.arange(N) == 9, 0.1, 1)))) == []


def test_elements_that_were_never_switched_and_failed_fits_are_not_judged():
    assert named(fit_of(received(), np.where(np.arange(N) == 3, 1, PATTERNS))) == [20, 21]
    assert named(fit_of(received(), PATTERNS[::-1].copy())) == []


def test_fades_are_named_at_about_the_stated_rate():
    """On one frequency, a twentieth of these healthy elements cannot be told from zero."""
    rng, patterns = np.random.default_rng(1), 2.0 * tr.design_patterns(64, 256) - 1
    cascade = cn(rng, 400, 1, 1, 64) * cn(rng, 400, 1, 1, 64)
    fit = tr.estimate_one_way(cascade @ patterns.T + 0.8 * cn(rng, 400, 1, 1, 256), patterns)
    assert np.mean(abs(fit.cascade[:, 0, 0]) ** 2 < 6.9 * fit.element_errors) > 0.05
    assert fit.dead_elements.mean() < 2e-3


def panels(result):
    pytest.importorskip("matplotlib")
    return {axes.get_title().partition(" (")[0]: axes for axes in result.plot().axes}


def test_the_grid_shows_each_elements_strength_and_phase_row_by_row():
    fit = fit_of(received(taper=TAPER, noise=0.01))
    shown, alive = panels(fit), ~np.isin(np.arange(N), DEAD)
    strength, phase = (shown[name].images[0].get_array() for name in ("Strength", "Phase"))
    assert strength.shape == phase.shape == SHAPE
    assert abs(strength.ravel() + 2 * COLUMNS)[alive].max() < 0.5
    assert_close(np.exp(1j * np.radians(phase.ravel()))[alive], np.exp(1j * PHASES)[alive], 0.05)
    assert shown["Strength"].lines[0].get_xydata().tolist() == [[3, 0], [4, 2], [5, 2]]
    beams = tr.beamform_one_way(fit)
    assert (panels(beams)["Setting"].images[0].get_array() == beams.ris.reshape(SHAPE)).all()


def test_predicted_powers_are_drawn_against_the_readings():
    powers = db(abs(received()[0, 0]) ** 2) + 30
    powers[5] = np.nan
    for fit in (fit_of(received()), tr.estimate_from_power(powers, PATTERNS)):
        measured, predicted = panels(fit)["Power of held-out patterns"].lines[0].get_data()
        assert_close(measured[:5], powers[:5], 1e-6)
        assert 0 < np.median(abs(predicted - measured)) < 0.2


def test_each_term_of_a_real_radio_has_its_panel():
    fit = link(0, 8, 120, 16, snr_db=30, direct_db=5, phase=np.inf, delay=30e-9, gain_db=2).fit()
    shown = panels(fit)
    assert np.std(shown["Delay of each block"].lines[0].get_ydata()) == pytest.approx(30, rel=0.2)
    assert np.std(shown["Gain of each block"].lines[0].get_ydata()) == pytest.approx(2, rel=0.2)
    assert "Power of held-out patterns" not in shown
    assert {"Phase of each block", "Delay profile", "Strength of each element"} < shown.keys()
