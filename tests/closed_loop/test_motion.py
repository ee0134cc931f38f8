"""A terminal that moves during the capture is fitted or flagged, and never hidden."""

import dataclasses
import functools

import numpy as np
import pytest
from helpers import CASCADES, assert_close, db, quietly
from walks import walks_or_skip

import tucker_ris as tr
from tucker_ris.likelihood import _thresholds

SIZES = 4, 2, 6
TIMES = 1.7e3 + np.linspace(0, 0.008, 40)  # A clock need not start at zero.
STILL = 1e-9 * np.arange(40)


def protocol(**options):
    return tr.design_protocol(*SIZES, 5, 40, 3, **options)


def walk(**options):
    return tr.rayleigh_channels(*SIZES, random_state=0, **{"speed": 1.5} | options)


@functools.cache
def fitted():
    capture = tr.simulate(walk(), protocol(), 25, 0, times=TIMES)
    return capture, tr.estimate(capture)


def worse(truth, channels):
    errors = tr.nmse(truth, channels)
    return max(float(db(errors[key])) for key in CASCADES)


def assert_honest(truth, result, within_db=3):
    errors, bars = tr.nmse(truth, result), tr.expected_nmse(result)
    assert result.converged.all()
    for key in CASCADES:
        assert (abs(db(errors[key] / bars[key])) < within_db).all()


def test_the_channels_and_their_bar_are_those_of_the_last_block(backend, precision):
    moving = walk()
    result = tr.estimate(tr.simulate(moving, protocol(), 25, 0, times=TIMES))
    assert result.has_motion
    assert not result.has_block_phase
    assert_honest(moving.at_time(TIMES[-1]), result)
    assert worse(moving.at_time(TIMES[-1]), result) < -22
    earlier = result.at_time(TIMES[5])
    assert worse(moving.at_time(TIMES[5]), earlier) < -22
    assert earlier.G_d.dtype == result.path_amplitudes.dtype == result.channels.G_d.dtype


def test_at_time_predicts_the_samples_of_every_block():
    """Unlike the NMSE, this forgives no gain, so it holds the common Doppler shift too."""
    capture, result = fitted()
    clean = tr.simulate(walk(), protocol(), times=TIMES).received
    for k in (0, 13, 39):
        predicted = tr.simulate(result.at_time(TIMES[k]), capture.protocol).received[:, :, k]
        assert np.linalg.norm(predicted - clean[:, :, k]) < 0.1 * np.linalg.norm(clean[:, :, k])
    assert_close(result.at_time(TIMES[-1]).G_u, result.channels.G_u)
    assert_close(result.path_amplitudes[1].sum(0)[:, :6], result.channels.G_u, 1e-8)


def test_without_times_a_block_has_its_number_as_its_time():
    capture, timed = fitted()
    result = tr.estimate(capture.received, capture.protocol, noise_variance=capture.noise_variance)
    assert result.times is None
    # The two clocks round differently, so the fits agree only to their tolerance.
    own, following = (
        np.linalg.norm(result.at_time(13).cascade_d - timed.at_time(time).cascade_d)
        for time in TIMES[13:15]
    )
    assert own < 0.1 * following


def test_at_time_warns_where_it_guesses():
    _, result = fitted()
    later = TIMES[-1] + 0.001
    assert worse(walk().at_time(later), result.at_time(later)) < -19
    assert worse(walk().at_time(later), result.channels) > -22
    for time in (TIMES[0] - 0.004, TIMES[-1] + 0.004):
        with pytest.warns(UserWarning, match="are a guess"):
            result.at_time(time)
    with pytest.raises(ValueError, match="time"):
        result.at_time(np.nan)


def test_uneven_times_lost_blocks_a_direct_path_and_a_drifting_phase():
    times = np.sort(np.random.default_rng(0).uniform(0, 0.005, 40))
    moving, hardware = walk(direct_db=0), tr.Hardware(phase_walk_deg=15)
    capture = tr.simulate(moving, protocol(direct=True), 25, 0, hardware=hardware, times=times)
    valid = np.arange(40) % 13 != 0  # The first and the last are lost.
    received = np.where(valid[:, None], capture.received, np.nan) * 1e-12
    result = tr.estimate(received, capture.protocol, valid_blocks=valid, times=times)
    assert result.has_motion & result.has_direct & result.has_block_phase
    assert_honest(moving.at_time(times[-1]), result)
    assert db(tr.nmse(moving.at_time(times[9]), result.at_time(times[9]))["D_u"]) < -22


def test_a_batch_holds_problems_that_move_stand_still_or_are_invalid(backend, tmp_path):
    moving, both = walk(), protocol()
    samples = [
        tr.to_numpy(tr.simulate(moving, both, 25, 0, times=t).received) for t in (STILL, TIMES)
    ]
    batch = tr.to_backend(np.stack([*samples, 0 * samples[0]]))
    result = quietly(tr.estimate, batch, both, times=TIMES)
    assert result.has_motion.tolist() == [False, True, False]
    assert "a terminal that moves (in 1)" in str(result)
    tr.save_estimate(tmp_path / "moving.mat", result)
    result = tr.load_estimate(tmp_path / "moving.mat")
    bars, earlier = tr.expected_nmse(result)["cascade_u"], result.at_time(TIMES[3])
    for index in (0, 1):
        alone = tr.estimate(batch[index], both, times=TIMES)
        assert_close(bars[index], tr.expected_nmse(alone)["cascade_u"], 1e-4)
        assert_close(bars[index], tr.expected_nmse(result[index])["cascade_u"])
        assert_close(earlier.cascade_d[index], alone.at_time(TIMES[3]).cascade_d, 1e-4)


def test_a_still_capture_gives_the_same_estimate_unless_motion_is_required():
    capture = tr.simulate(walk(), protocol(), 25, 0, times=STILL)
    auto, never, always = (tr.estimate(capture, motion=x) for x in ("auto", False, True))
    assert [bool(x.has_motion) for x in (auto, never, always)] == [False, False, True]
    assert auto.doppler is None
    assert np.array_equal(auto.at_time(0.0).G_d, never.channels.G_d)
    assert worse(walk().start, always) < worse(walk().start, auto) + 1


@pytest.mark.parametrize("options", [{"motion": False}, {"method": "tals"}])
@pytest.mark.parametrize("seconds", [0.002, 0.02])
def test_motion_that_is_not_fitted_is_named(options, seconds):
    capture = tr.simulate(walk(), protocol(), 25, 0, times=np.linspace(0, seconds, 40))
    with pytest.warns(tr.ConvergenceWarning, match="moved"):
        result = tr.estimate(capture, **options)
    assert result.status == tr.Status.MOTION
    assert not result.has_motion


def test_motion_that_is_too_fast_is_named():
    capture = tr.simulate(walk(), protocol(), 25, 0, times=np.linspace(0, 0.09, 40))
    result = quietly(tr.estimate, capture, n_restarts=0)
    assert result.status == tr.Status.MOTION
    with pytest.warns(UserWarning, match="did not follow"):
        result.at_time(0.09)


def test_a_surface_too_large_for_the_block_preconditioner(monkeypatch):
    monkeypatch.setattr(_thresholds, "BLOCK_PRECONDITIONER_RANK", 0)
    result = tr.estimate(fitted()[0])
    assert result.has_motion
    assert_honest(walk().at_time(TIMES[-1]), result)


def test_a_code_that_is_not_orthogonal():
    plain = protocol()
    skewed = dataclasses.replace(plain, code=plain.code @ np.array([[1, 0.6j], [0, 2]]))
    result = tr.estimate(tr.simulate(walk(), skewed, 25, 0, times=TIMES))
    assert result.has_motion
    assert_honest(walk().at_time(TIMES[-1]), result)


def test_a_known_H_does_not_hide_motion():
    times, moving = np.linspace(0, 0.003, 12), walk()
    few = tr.design_protocol(*SIZES, 5, 12, 3, patterns="random_phase")
    result = tr.estimate(tr.simulate(moving, few, 25, 0, times=times), known_H=moving.start)
    assert result.has_motion
    assert_honest(moving.at_time(times[-1]), result, within_db=4)


def test_a_phase_that_drifts_is_not_called_motion():
    capture = tr.simulate(walk().start, protocol(), 25, 0, hardware=tr.Hardware(phase_drift_deg=2))
    assert not tr.estimate(capture).has_motion
    assert quietly(tr.estimate, capture, block_phase=False).status == tr.Status.OMITTED_PHASES


def test_calibration_and_beams_are_for_the_last_block():
    capture, result = fitted()
    truth = walk().at_time(TIMES[-1])
    calibrated = tr.calibrate(result, tr.simulate_sounding(truth))
    assert calibrated.converged
    assert_close(calibrated.channels.cascade_u, truth.cascade_u, 0.15)
    before, after = (tr.simulate(x.at_time(TIMES[0]), protocol()) for x in (result, calibrated))
    assert_close(after.received, before.received, 1e-8)
    rates = (
        tr.achievable_rate(truth, tr.beamform(x, capture.noise_variance), capture.noise_variance)
        for x in (calibrated, truth)
    )
    assert next(rates)["downlink"] > 0.98 * next(rates)["downlink"]


def test_a_line_of_sight_that_passes_for_still():
    """A still fit passes its tests here, with a needless direct path, far over its bar."""
    moving, times = walks_or_skip("moving_cdl_d")[0], np.linspace(0.02, 0.03, 64)
    capture = tr.simulate(moving, tr.design_protocol(8, 4, 16, 8, 64, 4), 20, 0, times=times)
    result = tr.estimate(capture)
    assert result.has_motion
    assert not result.has_direct
    assert_honest(moving.at_time(times[-1]), result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": TIMES[1:]}, "each of the 40 blocks"),
        ({"times": TIMES[::-1]}, "must not run backwards"),
        ({"times": np.where(np.arange(40) == 7, np.inf, TIMES)}, "entry 7 is not"),
        ({"times": np.zeros(40), "motion": True}, "same time"),
        ({"times": np.float32(TIMES + 1.8e9)}, "in float32 are rounded to 128 s"),
        ({"motion": "yes"}, "motion"),
        ({"motion": True, "method": "tals"}, "Use method='ml' for motion=True"),
    ],
)
def test_bad_times_and_options(options, message):
    with pytest.raises(ValueError, match=message):
        tr.estimate(fitted()[0], **options)


def test_a_clock_that_never_ticks_is_named():
    capture = tr.simulate(walk().start, protocol(), 25, 0)
    with pytest.warns(UserWarning, match="same time"):
        assert tr.estimate(capture, times=np.full(40, 1_800_000_000)).converged
    assert tr.estimate(capture, times=np.float32(TIMES - TIMES[0])).converged


def test_a_beam_for_a_later_time_keeps_the_noise_and_the_open_phases():
    result = fitted()[1]
    later = dataclasses.replace(result, channels=result.at_time(TIMES[-1] + 5e-4))
    now, then = (str(tr.beamform(x)).splitlines() for x in (result, later))
    kept = ("Power", "Noise", "Note")
    assert [x for x in then if x.startswith(kept)] == [x for x in now if x.startswith(kept)]
    assert any("diagonal" in line for line in then)
    assert then != now
