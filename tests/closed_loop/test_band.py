"""Wideband closed-loop links, against each subcarrier alone."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import CASCADES, OFDM, assert_close, cn, db, device, host, power, quietly

import tucker_ris as tr

F = 312.5e3 * np.arange(-16, 16)


def link(seed=0, frequencies=F, batch=(), **options):
    channels = tr.delay_line_channels(
        4, 2, 6, batch, frequencies=frequencies, random_state=seed, path_loss_db=70, **options
    )
    return channels, tr.design_protocol(4, 2, 6, 4, 24, 2, direct=True)


def gains(channels, capture, result):
    valid = capture.valid_blocks
    alone = quietly(
        tr.estimate, capture.received, capture.protocol, n_restarts=0, valid_blocks=valid
    )
    one, band = tr.nmse(channels, alone), tr.nmse(channels, result)
    return np.array([db(one[key]) - db(band[key]) for key in CASCADES])


def test_paths_sum_to_their_response(backend):
    rng = np.random.default_rng(0)
    g, delays = cn(rng, 2, 3, 4, 5), 1e-7 * rng.random((2, 1, 1, 5))
    literal = np.stack([(g * np.exp(-2j * np.pi * f * delays)).sum(-1) for f in OFDM], axis=1)
    assert_close(tr.frequency_response(tr.to_backend(g), tr.to_backend(delays), OFDM), literal)


@pytest.mark.parametrize("n_sending", [1, 3])
def test_the_manuals_recipes_give_a_hop(n_sending):
    """The sources' layouts are rebuilt here from their descriptions; their tools do not run."""
    page = (Path(__file__).parents[2] / "docs" / "wideband.rst").read_text("utf-8")
    hop = cn(np.random.default_rng(0), 5, n_sending, 6)  # Five of 64 subcarriers.
    grid = np.stack([0 * hop, hop], axis=1).swapaxes(2, 3)
    given = {
        "DeepMIMO 4": hop.transpose(2, 1, 0)[None] / 64**0.5,
        "MATLAB's 5G Toolbox": grid[..., 0] if n_sending == 1 else grid,
    }
    for source, x in given.items():
        (recipe,) = re.findall(rf"\* - {source}\n +- ``(.*)``", page)
        names = {"x": x, "user": 0, "symbol": 1, "ofdm": SimpleNamespace(subcarriers=64)}
        assert_close(eval(recipe, names), hop)


def test_a_delay_line_has_the_correlation_of_its_spread():
    H = tr.delay_line_channels(
        2, 1, 2, 2000, frequencies=[0, 4e6], delay_spread=40e-9, random_state=0
    ).H_d
    assert abs((H[:, 1] * H[:, 0].conj()).mean() - 1 / (1 + 2j * np.pi * 4e6 * 40e-9)) < 0.03


def test_a_band_is_one_fit_on_every_backend(precision):
    channels, protocol = link(frequencies=OFDM, batch=2)
    capture = tr.simulate(channels, protocol, 20, 0)
    result = tr.estimate(capture)
    assert host(result.converged).tolist() == [True, True]
    assert result.channels.H_d.dtype == capture.received.dtype
    assert gains(channels, capture, result).min() > 3
    for key in CASCADES:
        assert abs(db(tr.expected_nmse(result)[key] / tr.nmse(channels, result)[key])).max() < 2.5
    assert_close(result.noise_variance[1], capture.noise_variance[1], 0.05)
    assert_close(result[1].channels.cascade_d, tr.estimate(capture[1]).channels.cascade_d, 0.02)


@pytest.mark.parametrize(
    "grid",
    [
        np.fft.fftfreq(32, 1e-7),
        np.delete(F, [0, 1, 16, 31]),
        3.5e9 + F,
        F[np.random.default_rng(0).permutation(32)[:22]],
    ],
    ids=["FFT order", "guards and no centre", "absolute", "scattered"],
)
def test_any_grid_with_a_timing_offset_and_a_fade(grid):
    channels, protocol = link(1, grid)
    change = np.exp(-2j * np.pi * grid * 0.6e-6) * np.where(np.arange(len(grid)) == 5, 1e-4, 1)
    channels = replace(channels, G_d=channels.G_d * change[:, None, None])
    capture = tr.simulate(channels, protocol, 20, 0)
    assert gains(channels, capture, tr.estimate(capture)).min() > 2.5


@pytest.mark.parametrize(
    "grid",
    [np.delete(F, [0, 1, 16, 31]), np.delete(F, range(12, 18)), F + 1e5 * np.sin(np.arange(32))],
    ids=["guards and no centre", "a hole", "irregular"],
)
def test_a_gap_in_the_band_hides_no_weak_path(grid):
    """The gap lets the strong path leak over all delays, above the level of the weak ones."""
    rng = np.random.default_rng(0)
    sizes, delays = [1, 0.02, 0.02, 0.01], 1e-9 * np.array([0, 230, 410, 640])
    matrices = (tr.frequency_response(cn(rng, n, 6, 4) * sizes, delays, grid) for n in (4, 2, 4, 2))
    channels = tr.Channels(*matrices, frequencies=grid)
    capture = tr.simulate(channels, link()[1], 35, 0)
    result = tr.estimate(capture)
    assert result.converged
    assert gains(channels, capture, result).min() > 1.5
    for key in CASCADES:
        assert abs(db(tr.expected_nmse(result)[key] / tr.nmse(channels, result)[key])) < 3


@pytest.mark.parametrize("frequencies", [OFDM, 1e5 * np.arange(70)], ids=["narrow", "wide"])
def test_an_error_bar_does_not_depend_on_the_batch(frequencies):
    links = [link(seed, frequencies, delay_spread=x) for seed, x in enumerate((3e-7, 1e-8))]
    captures = [tr.simulate(*x, snr_db, 0) for x, snr_db in zip(links, (45, 15), strict=True)]
    received = np.stack([x.received for x in captures])
    batch = tr.estimate(received, links[0][1], frequencies=frequencies)
    alone = tr.estimate(received[1], links[0][1], frequencies=frequencies)
    np.testing.assert_allclose(batch.band_errors[1], alone.band_errors, rtol=0.01)
    assert batch.error_bar[1] == pytest.approx(alone.error_bar, rel=0.01)


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize("snr_db", [20, None])
def test_a_band_that_is_not_smooth_loses_nothing(count, snr_db):
    channels = replace(tr.rayleigh_channels(4, 2, 6, count, random_state=0), frequencies=F[:count])
    capture = tr.simulate(channels, link()[1], snr_db, 0)
    result = tr.estimate(capture)
    assert (
        gains(channels, capture, result).min() > -0.5
        if snr_db
        else tr.nmse(channels, result)["cascade_d"] < 1e-20
    )


def test_a_direct_path_common_phases_and_lost_blocks_compose(backend):
    channels, protocol = link(2, OFDM, direct_db=0)
    capture, valid = tr.simulate(channels, protocol, 25, 0), np.arange(24) != 4
    phases = np.random.default_rng(0).uniform(-3, 3, 24) * (np.arange(24) > 0)
    turns = tr.to_backend(np.where(valid, np.exp(1j * phases), np.nan)[:, None])
    capture = replace(capture, received=capture.received * turns, valid_blocks=valid)
    result = tr.estimate(capture)
    assert result.has_direct & result.has_block_phase
    assert abs(host(result.block_phase) - phases)[valid].max() < 0.03
    assert gains(channels, capture, result).min() > 3


def test_a_direct_path_that_only_the_band_shows_is_found():
    channels, protocol = link(3, direct_db=-36)
    capture = tr.simulate(channels, protocol, 20, 0)
    assert tr.estimate(capture.received, protocol).has_direct.mean() < 0.5
    assert tr.estimate(capture).has_direct
    assert quietly(tr.estimate, capture, direct=False).status == tr.Status.OMITTED_OFFSET


def test_subcarriers_that_differ_from_their_neighbours_do_not_pass_for_fades():
    """The drift makes the link hard, so fits spread from neighbours. Here that does not work."""
    channels = tr.delay_line_channels(
        8, 1, 9, 4, frequencies=4 * OFDM, delay_spread=2e-7, random_state=0
    )
    hardware = tr.Hardware(phase_walk_deg=2)
    capture = tr.simulate(
        channels, tr.design_protocol(8, 1, 9, 16, 27, 1), 20, 0, hardware=hardware
    )
    result = tr.estimate(capture)
    for key in CASCADES:
        assert db(tr.nmse(channels, result)[key] / tr.expected_nmse(result)[key]).max() < 3


def test_faults_are_flagged():
    channels, protocol = link(4, OFDM)
    capture = tr.simulate(channels, protocol, 20, 0)
    Y, rng = capture.received, np.random.default_rng(0)
    assert not quietly(tr.estimate, replace(capture, received=Y[..., ::-1, :])).converged
    spur = Y * np.where(np.arange(16) == 3, rng.normal(size=(*Y.shape[1:], 16)), 1).transpose(
        4, 0, 1, 2, 3
    )
    assert not quietly(tr.estimate, replace(capture, received=spur)).converged
    own_phases = Y * np.exp(1j * rng.normal(size=(16, 1, 1, 24, 1)))
    assert not quietly(tr.estimate, replace(capture, received=own_phases)).converged
    batch = quietly(tr.estimate, np.stack([Y, np.nan * Y]), protocol, frequencies=OFDM)
    assert batch.status.tolist() == [0, tr.Status.INVALID_DATA]
    Y[..., 7, :] *= rng.normal(size=Y[..., 7, :].shape)
    assert "block 7" in quietly(tr.estimate, capture).reason


def small_band_beside_a_strong_direct_path(seed, n_blocks, snr_db, n_slots=4):
    channels = tr.delay_line_channels(
        4, 1, 4, frequencies=4 * OFDM, delay_spread=30e-9, direct_db=10, random_state=seed
    )
    protocol = tr.design_protocol(4, 1, 4, n_slots, n_blocks, 1, direct=True)
    return channels, tr.simulate(channels, protocol, snr_db, seed)


def test_a_misfit_that_only_all_subcarriers_together_show_is_flagged():
    _, capture = small_band_beside_a_strong_direct_path(164, 12, 10)
    shuffled = capture.received[:, :, :, [8, 10, 3, 6, 9, 7, 1, 5, 0, 2, 11, 4]]
    result = quietly(tr.estimate, shuffled, capture.protocol, frequencies=4 * OFDM)
    assert (result.status, result.misfit > 1.5) == (tr.Status.POOR_FIT, True)


def test_one_unconfirmed_subcarrier_does_not_give_the_band_its_block_phases():
    channels, capture = small_band_beside_a_strong_direct_path(130, 16, 5, n_slots=8)
    result = quietly(tr.estimate, capture.received, capture.protocol, frequencies=4 * OFDM)
    assert not result.has_block_phase
    for key in CASCADES:
        assert db(tr.nmse(channels, result)[key] / tr.expected_nmse(result)[key]) < 3


@pytest.mark.parametrize("walk_deg", [0, 40])
@pytest.mark.parametrize(
    ("jitter", "status"),
    [
        ({}, "CONVERGED"),
        ({"gain_jitter_db": 0.5}, "OMITTED_GAINS"),
        ({"gain_jitter_db": 4}, "OMITTED_GAINS"),
        ({"delay_jitter_ns": 15}, "OMITTED_DELAYS"),
        ({"delay_jitter_ns": 300}, "OMITTED_DELAYS"),
    ],
)
def test_a_gain_or_a_timing_offset_for_each_block_is_named(jitter, status, walk_deg):
    hardware = tr.Hardware(phase_walk_deg=walk_deg, **jitter)
    protocol = tr.design_protocol(4, 2, 6, 8, 24, 2)
    capture = tr.simulate(link(6, OFDM)[0], protocol, 20, 0, hardware=hardware)
    assert tr.Status(quietly(tr.estimate, capture).status).name == status


def test_timing_offsets_are_found_on_every_backend_and_in_any_order(backend):
    channels, protocol = link(6, np.random.default_rng(0).permutation(OFDM)[:10])
    capture = tr.simulate(channels, protocol, 22, 0, hardware=tr.Hardware(delay_jitter_ns=300))
    result = quietly(tr.estimate, capture, valid_blocks=tr.to_backend(np.arange(24)) != 3)
    assert "the timing changes between blocks" in result.reason


def test_a_sounding_gives_the_channels_between_the_subcarriers():
    whole, protocol = link(5, np.arange(63) * 156.25e3)
    channels = whole[::2]
    result = tr.estimate(tr.simulate(channels, protocol, 30, 0))
    assert db(tr.nmse(whole[1::2], result.at(whole.frequencies[1::2]))["cascade_d"]) < -28
    result = tr.calibrate(result, tr.simulate_sounding(channels, None, 40, 0))
    between, truth = result.at(whole.frequencies[1::2]).cascade_u, whole[1::2].cascade_u
    assert db(power(between - truth) / power(truth)) < -25
    assert "nothing" in result.ambiguities[1]
    with pytest.raises(ValueError, match="within the band"):
        result.at([-1e6])


SWEEP = np.linspace(5e9, 6e9, 201)  # Delays repeat after 200 ns.


def paths_at(frequencies, delays_ns):
    gains = cn(np.random.default_rng(0), 2, 3, len(delays_ns))
    H = tr.frequency_response(
        tr.to_backend(gains), tr.to_backend(1e-9 * np.array(delays_ns)), frequencies
    )
    return tr.Channels(H, H, H, H, frequencies=frequencies)


@pytest.mark.parametrize("delays_ns", [[120], [10.3, 99.9, 141.7], [-9.2, 30], [0]])
@pytest.mark.parametrize("grid", [SWEEP, np.delete(SWEEP, [99, 100])[::-1].copy()])
def test_delays_beyond_half_the_range_stay_where_they_are(backend, grid, delays_ns):
    wanted = SWEEP[:-1] + 2.5e6
    channels, truth = paths_at(grid, delays_ns), paths_at(wanted, delays_ns)
    assert db(power(channels.at(wanted).H_d - truth.H_d) / power(truth.H_d)) < -40
    profiles = {name: host(x) for name, x in channels.delay_profiles().items()}
    near = abs(1e9 * profiles["delays"][:, None] - delays_ns).min(1) < 2
    assert profiles["H_d"][near].sum() > 0.99 * profiles["H_d"].sum()


@pytest.mark.parametrize("delays_ns", [[160], [190], [5, 170], [-40]])
def test_a_path_that_may_be_early_or_late_gives_a_warning(delays_ns):
    channels = paths_at(SWEEP, delays_ns)
    with pytest.warns(UserWarning, match="ambiguous.*200 ns later"):
        channels.at(SWEEP[:-1] + 2.5e6)
    assert_close(channels.at(SWEEP[::2]).H_d, channels.H_d[::2], 1e-3)  # All aliases agree there.


COARSE = 5e6 * np.arange(48)  # Delays repeat after 200 ns.


def estimated_paths(H_ns, G_ns, D_ns=None):
    """Return an estimate on COARSE, its sounding, and the truth halfway between the subcarriers."""

    def channels(frequencies):
        rng, hops = np.random.default_rng(3), [((3, 4), H_ns), ((2, 4), G_ns)] * 2
        matrices = (
            tr.frequency_response(
                device(1e-3 * cn(rng, *shape, len(ns))), device(1e-9 * np.array(ns)), frequencies
            )
            for shape, ns in hops + [((3, 2), D_ns)] * 2 * bool(D_ns)
        )
        H_d, G_d, H_u, G_u, *direct = matrices
        return tr.Channels(H_d, G_d, H_u, G_u, *(1e-3 * D for D in direct), frequencies=frequencies)

    truth, protocol = channels(COARSE), tr.design_protocol(3, 2, 4, direct=bool(D_ns))
    result = tr.estimate(tr.simulate(truth, protocol, 30, 0))
    return result, tr.simulate_sounding(truth, None, 50, 0), channels(COARSE[:-1] + 2.5e6)


@pytest.mark.parametrize("delays_ns", [([120], [0]), ([0, 20], [5, 35]), ([30], [10, 40], [12])])
def test_a_closed_loop_estimate_is_interpolated_without_knowing_time_zero(precision, delays_ns):
    result, _, truth = estimated_paths(*delays_ns)
    errors = tr.nmse(truth, result.at(truth.frequencies))
    assert max(db(x) for name, x in errors.items() if name[0] in "cD") < -20
    assert_close(result.at(COARSE).H_d, result.channels.H_d, 0.1)


@pytest.mark.parametrize("delays_ns", [([0, 70], [0]), ([0], [0, 110]), ([10, 120], [3])])
def test_paths_that_are_far_apart_need_a_sounding_to_be_put_in_order(delays_ns):
    result, sounding, truth = estimated_paths(*delays_ns)
    with pytest.warns(UserWarning, match="cannot tell which comes first") as warned:
        result.at(truth.frequencies)
    assert warned[0].filename == __file__
    between = tr.calibrate(result, sounding).at(truth.frequencies)
    assert db(power(between.cascade_u - truth.cascade_u) / power(truth.cascade_u)) < -35
    assert db(tr.nmse(truth, between)["cascade_d"]) < -35


def test_an_estimates_delay_profile_begins_at_its_first_path():
    profiles = estimated_paths([120], [10, 50])[0].delay_profiles()
    for name, delays_ns in {"H_u": [0], "G_d": [0, 40], "G_u": [0, 40]}.items():
        near = abs(1e9 * profiles["delays"][:, None] - delays_ns).min(1) < 15
        assert profiles[name][near].sum() > 0.8 * profiles[name].sum()


def test_noise_in_the_antennas_gains_is_not_taken_for_an_early_path():
    channels = tr.delay_line_channels(3, 2, 4, frequencies=OFDM, random_state=1)
    result = tr.estimate(tr.simulate(channels, tr.design_protocol(3, 2, 4), 25, 0))
    profiles = result.delay_profiles()
    assert abs(profiles["delays"][profiles["G_d"].argmax()]) < 1 / np.ptp(OFDM)


def test_a_gap_that_is_too_wide_to_interpolate_gives_a_warning():
    grid = 312.5e3 * np.r_[-64:-56, 56:64]
    channels, truth = (
        tr.delay_line_channels(3, 2, 4, frequencies=f, random_state=0)
        for f in (grid, grid[:7] + 1e5)
    )
    assert_close(channels.at(truth.frequencies).H_d, truth.H_d, 1e-2)
    with pytest.warns(UserWarning, match="gap that is too wide"):
        channels.at([0.0])


def test_a_one_way_fit_keeps_a_long_delay():
    wanted, patterns = SWEEP[:-1] + 2.5e6, np.random.default_rng(0).choice([-1, 1], size=(24, 3))
    channels, truth = paths_at(SWEEP, [60]), paths_at(wanted, [60])  # 120 ns over both hops.
    fit = tr.estimate_one_way(tr.simulate_one_way(channels, patterns, 30, 0))
    assert db(tr.nmse(truth, fit.at(wanted))["cascade"]) < -35


def test_the_delay_profile_shows_an_echo():
    rng = np.random.default_rng(0)
    H = tr.frequency_response(cn(rng, 4, 6, 2) * [1, 0.3], [0, 500e-9], F)
    profiles = tr.Channels(H, H, H, H, frequencies=F).delay_profiles()
    late = abs(profiles["delays"] - 500e-9) < 100e-9
    assert profiles["H_d"][late].sum() / profiles["H_d"].sum() == pytest.approx(0.083, abs=0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequencies": OFDM[:5]}, "5 frequencies"),
        ({"frequencies": abs(OFDM)}, "2 times"),
        ({"frequencies": np.r_[OFDM[1:], np.nan]}, "finite"),
        ({"method": "tals"}, "tals"),
        ({"known_H": (np.ones((4, 6)),) * 2}, "known_H"),
    ],
)
def test_bad_input_and_what_does_not_compose_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tr.estimate(tr.simulate(*link(frequencies=OFDM), 20, 0), **options)


def test_a_study_carries_the_band(tmp_path):
    protocol = {"n_bs": 4, "n_ut": 2, "n_ris": 6, "n_slots": 4, "n_blocks": 24, "n_codes": 2}
    estimators = {
        "band": "ml",
        "alone": {"method": "ml", "band": False},
        "fdd": "fdd_ml",
        "ls": "fdd_ls",
    }
    for channels in (
        {"model": "delay_line", "frequencies": OFDM},
        link(frequencies=OFDM, batch=2)[0],
    ):
        options = {
            "n_runs": 2,
            "rates": True,
            "n_jobs": 1,
            "progress": False,
            "out": tmp_path / type(channels).__name__,
        }
        study = tr.sweep(estimators, 20, protocol, channels, **options)
        band, alone, *_ = study.select(quantity="cascade_d")
        assert band["mean_db"] < alone["mean_db"] - 3
        assert abs(alone["mean_db"] - alone["bound_mean_db"]) < 1
        assert (study.rate > 0.97 * study.reference_rate[:, :, :1]).all()
        assert (tr.load_study(options["out"]).nmse[..., 4] == study.nmse[..., 4]).all()
