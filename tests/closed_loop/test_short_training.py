"""The closed loop with fewer blocks than elements, from the surface's shape."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import CASCADES, OFDM, cn, db, host, power, quietly

import tucker_ris as tr

SHAPE = (8, 12)


def link(batch=(), n_slots=8, snr_db=25, direct_db=None, hardware=None, **design):
    geometry = tr.Geometry(surface_shape=SHAPE)
    channels = tr.geometric_channels(
        4, 2, 96, batch, n_paths=1, geometry=geometry, random_state=1, direct_db=direct_db
    )
    protocol = tr.design_protocol(4, 2, 96, n_slots, 48, 3, patterns="anchored", **design)
    return channels, tr.simulate(channels, protocol, snr_db, 0, hardware=hardware)


def test_short_training_reproduces_the_link_on_every_backend(precision):
    channels, capture = link(direct_db=0)
    result = tr.estimate(capture, surface_shape=SHAPE)
    assert result.converged
    assert result.channels.H_d.dtype == capture.received.dtype
    errors, bars = tr.nmse(channels, result), tr.expected_nmse(result)
    for key in CASCADES:
        assert db(errors[key]) < -17
        assert abs(db(errors[key] / bars[key])) < 4
    # New patterns in both directions show the physical scale, and the stated noise each gain.
    other = tr.design_protocol(4, 2, 96, 4, 8, 2, patterns="random_phase", random_state=5)
    true, found = (tr.simulate(x, other).received for x in (channels, result.channels))
    assert db(power(found - true) / power(true)) < -15
    assert abs(db(power(result.channels.cascade_d) / power(channels.cascade_d))) < 1
    assert abs(db(result.noise_variance[1] / capture.noise_variance[1])) < 0.5


def test_soundings_beams_and_files_take_the_result(tmp_path):
    channels, capture = link(n_slots=4, bits=1)
    result = tr.estimate(capture, surface_shape=SHAPE)
    assert "8 x 12 elements" in str(result)
    assert not result.gains_resolved  # No spare slot shows the forwarded noise.
    tr.save_estimate(tmp_path / "fit.mat", result)
    assert str(tr.load_estimate(tmp_path / "fit.mat")) == str(result)
    result = tr.calibrate(result, tr.simulate_sounding(channels, None, 30, 0))
    assert result.converged
    noise = tuple(float(power(x)) / 8 for x in (channels.cascade_d, channels.cascade_u))
    best, found = (
        tr.achievable_rate(channels, tr.beamform(x, noise), noise) for x in (channels, result)
    )
    assert all(found[end] > 0.98 * best[end] for end in best)


def test_lost_blocks_and_bad_problems_in_a_batch():
    channels, capture = link(4)
    Y, valid = capture.received.copy(), np.ones((4, 48), bool)
    Y[0, :, :, [0, 7]], valid[0, [0, 7]] = np.nan, False
    Y[1] = np.nan
    Y[2] = Y[2][:, :, np.r_[0, 23:0:-1, 46:23:-1, 47]]  # Each half beside the wrong patterns.
    Y[3] = cn(np.random.default_rng(0), *Y[3].shape)
    result = quietly(tr.estimate, Y, capture.protocol, valid_blocks=valid, surface_shape=SHAPE)
    assert result.converged.tolist() == [True, False, False, False]
    assert result.status[1] == tr.Status.INVALID_DATA
    assert db(tr.nmse(channels[0], result[0])["cascade_d"]) < -17


def test_a_drift_is_estimated_or_flagged():
    channels, capture = link(hardware=tr.Hardware(phase_walk_deg=30))
    result = quietly(tr.estimate, capture, surface_shape=SHAPE)
    excess = db(tr.nmse(channels, result)["cascade_d"] / tr.expected_nmse(result)["cascade_d"])
    assert not result.converged or excess < 6


def test_a_steady_drift_is_removed_on_the_blocks_own_times(backend):
    channels, capture = link()
    times = np.cumsum(np.random.default_rng(0).uniform(0.2, 2, 48) * np.linspace(1, 3, 48))
    phases = 2.5 * (times - times[0]) / np.ptp(times)
    turned = capture.received * tr.to_backend(np.exp(1j * phases)[:, None])
    result = tr.estimate(turned, capture.protocol, surface_shape=SHAPE, times=times)
    assert max(db(tr.nmse(channels, result)[key]) for key in CASCADES) < -17
    assert abs(host(result.block_phase) - phases).max() < 0.15


def test_a_drift_of_more_than_half_a_turn_is_unwrapped_or_flagged():
    channels, capture = link()
    phases = 2 * np.pi * np.outer([0.7, -1.3, 2.3], np.linspace(0, 1, 48))
    turned = capture.received * np.exp(1j * phases)[:, None, None, :, None]
    result = quietly(tr.estimate, turned, capture.protocol, surface_shape=SHAPE)
    assert result.converged.tolist() == [True, True, False]
    assert max(db(tr.nmse(channels, result[:2])[key]).max() for key in CASCADES) < -17
    assert abs(np.angle(np.exp(1j * (result.block_phase - phases)))[:2]).max() < 0.15


def test_motion_is_flagged():
    channels, capture = link()
    G_d = np.stack([channels.G_d, channels.G_d * [[1.2], [np.exp(0.8j)]]])
    walk = tr.MovingChannels.from_samples(
        channels.H_d, G_d, channels.H_u, np.stack([channels.G_u] * 2), times=[0, 47]
    )
    moving = tr.simulate(walk, capture.protocol, 25, 0, times=np.arange(48))
    assert quietly(tr.estimate, moving, surface_shape=SHAPE).status == tr.Status.MOTION


def test_with_enough_blocks_the_shape_changes_nothing():
    channels = tr.rayleigh_channels(3, 2, 4, random_state=0)
    capture = tr.simulate(channels, tr.design_protocol(3, 2, 4, patterns="anchored"), 20, 0)
    plain, shaped = tr.estimate(capture), tr.estimate(capture, surface_shape=(2, 2))
    np.testing.assert_array_equal(host(shaped.channels.H_d), host(plain.channels.H_d))


def test_refusals_name_the_remedy():
    channels, capture = link()
    band = replace(capture, received=np.stack([capture.received] * 16), frequencies=OFDM)
    for source, options, message in [
        (capture, {}, "Give surface_shape"),
        (capture, {"surface_shape": (8, 8)}, "N = 96"),
        (capture, {"surface_shape": SHAPE, "known_H": channels}, "known_H does not go"),
        (band, {"surface_shape": SHAPE}, "frequencies does not go"),
    ]:
        with pytest.raises(ValueError, match=message):
            tr.estimate(source, **options)
    with pytest.raises(ValueError, match="at least 8 blocks"):
        tr.design_protocol(4, 2, 96, n_blocks=7, patterns="anchored")
