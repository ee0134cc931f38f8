"""Directions, powers and delays, against channels that were built from known paths."""

import numpy as np
import pytest
from bench_simulator import Bench
from helpers import OFDM, assert_close, cn, db, device, host, quietly
from path_links import line_of_sight, wave

import tucker_ris as tr
from tucker_ris.directions._detection import log_chance

SHAPE = (6, 10)
DIRECTIONS = np.array([[0.42, -0.31], [-0.55, 0.2], [0.05, 0.66]])
GAINS = np.array([1, 0.5j, -0.3])
SOURCE = np.array([0.7, -0.1])  # With it, the first sum is beyond the period of the grid.


def cascade_of(count=3, spacing=0.5):
    waves = [wave(SHAPE, x + SOURCE, spacing) for x in DIRECTIONS[:count]]
    return 1e-7 * GAINS[:count, None] * np.array(waves)


def channels_of(cascade):
    H, G = device(np.ones((1, cascade.shape[-1]))), device(cascade[..., None, :])
    return tr.Channels(H, G, H, G)


def measured(cascade, K=150, states=(0, 1), seed=0):
    rng = np.random.default_rng(seed)
    patterns = rng.choice(states, size=(K, cascade.shape[-1]))
    clean = cascade @ (patterns - np.mean(states)).T + 6e-7
    return clean + 1e-8 * cn(rng, *clean.shape), patterns


def test_three_paths_in_a_batch_with_one_path_and_with_none(precision):
    fading = 1e-7 * cn(np.random.default_rng(1), 60)
    Y, S = measured(np.stack([cascade_of().sum(0), cascade_of(1).sum(0), fading]))
    fit = tr.estimate_one_way(device(Y[:, None, None]), device(S))
    paths = tr.find_paths(fit, SHAPE, source=SOURCE.tolist())
    assert (host(paths.count).tolist(), paths.delay, paths.mirror) == ([3, 1, 0], None, None)
    assert abs(host(paths.direction)[0] - DIRECTIONS).max() < 0.003
    assert_close(paths.power[0], abs(GAINS) ** 2 / (abs(GAINS) ** 2).sum(), 0.05)
    assert np.isnan(host(paths.direction)[1, 1:]).all()
    assert paths.direction.dtype == fit.cascade.real.dtype
    alone = tr.find_paths(fit[1], SHAPE, source=SOURCE.tolist())
    assert_close(alone.direction, paths[1].direction[:1], 1e-4)
    assert tuple(tr.find_paths(fit[2], SHAPE).direction.shape) == (0, 2)


@pytest.mark.parametrize("spacing", [0.25, 0.5, 0.7])
def test_exact_channels_give_exact_directions(spacing):
    channels = channels_of(cascade_of(spacing=spacing).sum(0))
    paths = tr.find_paths(channels, SHAPE, spacing, SOURCE)
    assert_close(paths.direction, DIRECTIONS, 1e-5)
    assert ("fit just as well" in str(paths)) == (spacing == 0.7)
    assert tr.find_paths(channels, SHAPE, spacing, SOURCE, n_paths=2).count == 2


def test_without_a_source_it_is_the_sum_and_says_so():
    paths = tr.find_paths(channels_of(cascade_of(1).sum(0)), SHAPE)
    assert_close(paths.direction, DIRECTIONS[:1] + SOURCE - [2, 0], 1e-6)
    assert "the sum of both hops" in str(paths)


def test_the_table_is_in_degrees():
    azimuth, elevation = np.radians([35, -20])
    direction = np.cos(elevation) * np.sin(azimuth), np.sin(elevation)
    paths = tr.find_paths(channels_of(wave(SHAPE, direction)), SHAPE, source=(0, 0))
    assert str(paths).splitlines()[-1].split() == ["0", "35.0", "-20.0", "0.539", "-0.342", "0.0"]


@pytest.mark.parametrize("frequencies", [OFDM, 5e9 + OFDM[[0, 1, 3, 4, 7, 8, 9, 12, 14, 15]]])
def test_a_band_gives_delays(frequencies, backend):
    delays = np.array([410e-9, 35e-9, 1900e-9])
    Y, S = measured(np.exp(-2j * np.pi * frequencies[:, None] * delays) @ cascade_of())
    fit = tr.estimate_one_way(device(Y[:, None, None]), device(S), frequencies=frequencies)
    paths = tr.find_paths(fit, SHAPE, source=SOURCE.tolist())
    assert abs(host(paths.direction) - DIRECTIONS).max() < 0.003
    assert abs(host(paths.delay) - delays).max() < 2e-9


def test_a_closed_loop_counts_delays_from_its_strongest_path():
    rng, shape = np.random.default_rng(2), (4, 4)
    waves = np.array([wave(shape, x) for x in DIRECTIONS[:2]]) * GAINS[:2, None]
    G = (np.exp(-2j * np.pi * OFDM[::2, None] * [300e-9, 520e-9]) @ waves)[:, None]
    H = cn(rng, 3, 1) * wave(shape, SOURCE)
    channels = tr.Channels(H, G, H, G, frequencies=OFDM[::2])
    protocol = tr.design_protocol(3, 1, 16, 4, 48, 2, patterns="anchored")
    result = tr.estimate(tr.simulate(channels, protocol, 30, 0))
    paths = tr.find_paths(result, shape, source=SOURCE, link="downlink")
    assert abs(paths.direction - DIRECTIONS[:2]).max() < 0.01
    assert abs(paths.delay - [0, 220e-9]).max() < 5e-9
    assert "count from the strongest path" in str(paths)


def test_short_training_shows_the_terminal():
    channels, source, terminal = line_of_sight(0)
    protocol = tr.design_protocol(8, 4, 256, 8, 64, 4, patterns="anchored")
    result = tr.estimate(tr.simulate(channels, protocol, 20, 0), surface_shape=(16, 16))
    assert abs(tr.find_paths(result, source=source).direction[0] - terminal).max() < 0.01
    with pytest.raises(ValueError, match=r"was made for \(16, 16\)"):
        tr.find_paths(result, (8, 32))


def test_each_link_of_an_fdd_estimate_has_its_own_paths():
    H, G_d, G_u = (wave((4, 4), x)[None] for x in (SOURCE, *DIRECTIONS[:2]))
    protocol = tr.design_protocol(1, 1, 16, 2, 32, 1, patterns="random_phase")
    capture = tr.simulate_fdd(tr.Channels(H, G_d, H, G_u), protocol, 30, random_state=0)
    for link, direction in zip(("downlink", "uplink"), DIRECTIONS, strict=False):
        paths = tr.find_paths(tr.estimate_fdd(capture, protocol), (4, 4), source=SOURCE, link=link)
        assert abs(paths.direction - [direction]).max() < 0.01
    with pytest.warns(tr.ConvergenceWarning, match="no error bar"):
        tr.find_paths(
            tr.estimate_fdd(capture, protocol, method="omp", surface_shape=(4, 4)), (4, 4)
        )


@pytest.mark.parametrize("states", [(0, 1), (1, 1j, -1, -1j)])
def test_powers_under_two_states_leave_a_mirror(states):
    Y, S = measured(cascade_of(2).sum(0), 400, states)
    paths = tr.find_paths(tr.estimate_from_power(db(abs(Y) ** 2) + 30, S), SHAPE, source=SOURCE)
    assert paths.count == 2
    assert ("mirror" in str(paths)) == (paths.mirror is not None) == (len(states) == 2)
    images = np.array([x for x in (paths.direction, paths.mirror) if x is not None])
    assert abs(images - DIRECTIONS[:2]).max(-1).min(0).max() < 0.01


def test_a_curved_front_on_the_bench_is_one_path():
    bench, patterns = Bench(0, wall=0), tr.design_patterns(256, 64)
    source, receiver = (x[:2] * [1, -1] / np.linalg.norm(x) for x in (bench.tx, bench.rx))
    fit = tr.estimate_from_power(bench.rssi(patterns), patterns, surface_shape=(16, 16))
    paths = tr.find_paths(fit, source=source)
    assert paths.count == 1
    assert abs(paths.direction - receiver).max() < 0.02  # The curvature tells it from its mirror.


def test_a_surface_that_is_switched_by_columns_is_a_line():
    rng = np.random.default_rng(3)
    S = np.tile(rng.integers(2, size=(60, 10)), 6)
    Y = S @ wave(SHAPE, (0.3, 0.05)) + 0.05 * cn(rng, 60)
    paths = tr.find_paths(quietly(tr.estimate_one_way, Y[None, None], S), SHAPE, source=(0.1, 0.2))
    assert (paths.surface_shape, "shows only u" in str(paths)) == ((1, 10), True)
    assert abs(paths.direction - [[0.2, 0]]).max() < 0.01


def test_noise_has_no_paths():
    S = tr.design_patterns(60, 100)
    noise = cn(np.random.default_rng(4), 1, 1, 100)
    with pytest.warns(tr.ConvergenceWarning, match="shows no paths"):
        paths = tr.find_paths(quietly(tr.estimate_one_way, noise, S, surface_shape=SHAPE))
    assert (paths.count, paths.status) == (0, tr.Status.FAILED_ESTIMATE)
    assert "none found" in str(paths)
    assert tr.find_paths(channels_of(np.zeros(60)), SHAPE).count == 0


@pytest.mark.parametrize("antennas", [(1, 1), (3, 2)])
def test_rayleigh_channels_keep_to_the_false_alarm_rate(antennas):
    channels = tr.rayleigh_channels(*antennas, 20, batch_shape=200, random_state=0)
    assert (tr.find_paths(channels, (4, 5), false_alarm=0.05).count > 0).mean() <= 0.05


def test_the_chance_of_one_column_is_that_of_a_beta_variable():
    found = np.array([0.2, 0.5, 0.9])
    assert abs(log_chance(np.ones((3, 1)), found, 30) - 29 * np.log(1 - found)).max() < 0.6


def test_the_map_peaks_at_the_strongest_path():
    paths = tr.find_paths(channels_of(cascade_of().sum(0)), SHAPE, source=SOURCE)
    image = paths.plot().axes[0].images[0].get_array()
    row, column = np.unravel_index(image.argmax(), image.shape)
    assert abs(np.linspace(-1, 1, len(image))[[column, row]] - DIRECTIONS[0]).max() < 0.03
    assert "no path" in tr.find_paths(channels_of(np.zeros(60)), SHAPE).plot().axes[0].get_title()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"surface_shape": None}, "Give surface_shape"),
        ({"surface_shape": (8, 8)}, "does not have N = 60"),
        ({"source": (30, 10)}, "direction cosines"),
        ({"source": (np.nan, 0)}, "direction cosines"),
        ({"source": (0.1, 0.2, 0.3)}, "direction cosines"),
        ({"source": 0.3}, "direction cosines"),
        ({"spacing": 0}, "spacing must be above 0"),
        ({"link": "up"}, "Did you mean 'uplink'"),
        ({"false_alarm": 5}, "probability"),
        ({"n_paths": 0}, "n_paths"),
        ({"estimate": np.ones(60)}, "takes an estimate"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        tr.find_paths(**{"estimate": channels_of(np.ones(60)), "surface_shape": SHAPE} | options)


def test_swapped_rows_and_columns_are_noticed(backend):
    with pytest.warns(UserWarning, match="better on 6 rows of 10 elements"):
        tr.find_paths(channels_of(cascade_of(1).sum(0)), SHAPE[::-1])


def test_a_spacing_in_metres_is_explained():
    channels = channels_of(cascade_of(1).sum(0))
    assert "spacing in wavelengths" in str(tr.find_paths(channels, SHAPE, 0.027, SOURCE))
    assert "spacing in wavelengths" not in str(tr.find_paths(channels, SHAPE, 0.5, SOURCE))
