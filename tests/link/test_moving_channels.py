"""Channels that move, and their simulation."""

import numpy as np
import pytest
from helpers import (
    MATRICES,
    OFDM,
    assert_close,
    cn,
    device,
    host,
    power,
    random_link,
    slot_by_slot,
    unpack,
)
from scipy.interpolate import CubicSpline
from scipy.special import j0

import tucker_ris as tr
from tucker_ris.link import MovingChannels, stack_channels

MODELS = {
    "rayleigh": tr.rayleigh_channels,
    "rician": tr.rician_channels,
    "geometric": lambda *a, **k: tr.geometric_channels(*a, k_factor_db=3, **k),
    "delay_line": lambda *a, **k: tr.delay_line_channels(*a, frequencies=OFDM[:3], **k),
}
EVERY = (*MATRICES, "D_d", "D_u")


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_walk_starts_from_the_seeds_still_channels(model, precision):
    still = model(3, 2, 4, 5, direct_db=0, random_state=1)
    walk = model(3, 2, 4, 5, direct_db=0, random_state=1, speed=1.5)
    start, later = walk.at_time(0), walk.at_time(0.02)
    for name in EVERY:
        assert_close(getattr(start, name), getattr(still, name), 1e-5)
        assert getattr(later, name).dtype == still.H_d.dtype
        change = power(getattr(later, name) - getattr(still, name)) / power(getattr(still, name))
        assert change == 0 if name[0] == "H" else change > 0.1
    assert_close(walk[3].at_time(0.02).G_u, later[3].G_u, 1e-5)
    assert_close(stack_channels([walk[1], walk[3]]).at_time(0.02)[1].D_u, later[3].D_u, 1e-5)
    assert_close(tr.to_backend(walk).at_time(0.02).G_d, later.G_d, 1e-5)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_correlation_over_time_is_clarkes(model):
    walk = model(2, 2, 4, 4000, direct_db=0, random_state=0, doppler=(20, 10))
    for time in (0.01, 0.03, 0.2):
        later = walk.at_time(time)
        for name, shift in {"G_d": 20, "G_u": 10, "D_d": 20, "D_u": 10}.items():
            x, y = getattr(walk.start, name), getattr(later, name)
            assert abs(np.vdot(x, y) / power(x) - j0(2 * np.pi * shift * time)) < 0.04
            assert power(y) == pytest.approx(power(x), rel=0.04)


def test_a_speed_gives_the_doppler_shift_of_each_carrier():
    options = {"geometry": tr.Geometry(carriers=(28e9, 27e9)), "random_state": 0}
    shifts = tuple(2 * f / 299_792_458 for f in (28e9, 27e9))
    one, other = (
        tr.rician_channels(**options, **x).at_time(1e-3)
        for x in ({"speed": 2}, {"doppler": shifts})
    )
    assert_close(one.G_u, other.G_u)


def test_samples_are_joined_by_a_cubic_spline(backend):
    rng = np.random.default_rng(0)
    H, G, times = cn(rng, 3, 4), cn(rng, 5, 9, 2, 4), 1.7e9 + np.sort(rng.random(9))
    walk = MovingChannels.from_samples(*map(device, (H, G, H, 2 * G)), times=times)
    for time in (times[0], times[2:4].mean(), times[-1]):
        assert_close(walk.at_time(time).G_u, 2 * CubicSpline(times, G, axis=1)(time))
    with pytest.raises(ValueError, match="has no channels at"):
        walk.at_time(times[-1] + 0.01)
    with pytest.raises(ValueError, match="each of the 9 samples of G_d"):
        MovingChannels.from_samples(*map(device, (H, G, H, G)), times=times[1:])


def test_ten_samples_in_a_period_suffice():
    times, one = np.arange(30) / 10, np.ones((1, 1))
    G = np.exp(2j * np.pi * times)[:, None, None]
    walk = MovingChannels.from_samples(one, G, one, G, times=times)
    errors = [walk.at_time(t).G_d - np.exp(2j * np.pi * t) for t in times[1:] - 0.05]
    assert power(errors) / len(errors) < 10**-5.5


def test_each_block_sees_the_channels_of_its_time(backend):
    rng = np.random.default_rng(0)
    protocol, times = random_link(rng)[1], np.sort(0.05 * rng.random(12))
    walk = tr.rician_channels(3, 2, 4, 2, speed=1.5, random_state=0)
    capture = tr.simulate(walk, protocol, times=times)
    for k in (0, 5, 11):
        expected = slot_by_slot(*unpack(walk[1].at_time(capture.times[k]), protocol))
        assert_close(capture.received[1, :, :, k], expected[:, :, k])
    assert (host(capture[1].times) == times).all()


def test_a_band_with_a_direct_path_and_faults_moves_too():
    protocol, times = random_link(np.random.default_rng(0))[1], np.linspace(0, 0.03, 12)
    walk = MODELS["delay_line"](3, 2, 4, 2, direct_db=0, speed=1.5, random_state=0)
    options = {"random_state": 0, "hardware": tr.Hardware(3, 3, element_error_deg=5)}
    moving, still = (
        tr.simulate(x, protocol, **options, times=times) for x in (walk, walk.at_time(times[7]))
    )
    assert_close(moving.received[..., 7, :], still.received[..., 7, :])
    moving, still = (
        tr.simulate_fdd(x, protocol, **options, times=times) for x in (walk, walk.at_time(times[7]))
    )
    assert_close(moving.downlink[..., 7], still.downlink[..., 7])
    assert_close(moving.uplink[..., 7], still.uplink[..., 7])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (None, "give the time of each block"),
        (np.arange(63), "each of the 64 blocks"),
        (np.zeros((2, 64)), "each of the 64 blocks"),
        (np.r_[:63, np.nan], "entry 63 is not"),
        (np.r_[:63, 5].astype(np.uint32), "entry 63 is 57 s before entry 62"),
        (np.arange(64).astype("datetime64[s]"), "real numbers, in seconds"),
    ],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        tr.simulate(tr.rayleigh_channels(speed=1), tr.design_protocol(), times=times)


def test_a_walk_is_not_taken_for_still_channels():
    walk = tr.rayleigh_channels(speed=1)
    with pytest.raises(ValueError, match="at_time"):
        tr.nmse(walk, walk.start)
    with pytest.raises(ValueError, match="not both"):
        tr.rayleigh_channels(speed=1, doppler=10)


@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_a_capture_file_keeps_its_times(tmp_path, ending):
    times = 1.7e9 + 1e-4 * np.arange(64)
    capture = tr.simulate(tr.rayleigh_channels(), tr.design_protocol(), times=times)
    tr.save_capture(tmp_path / f"capture.{ending}", capture)
    with tr.config_context(precision="single"):
        assert (tr.load_capture(tmp_path / f"capture.{ending}").times == times).all()


def test_fdd_takes_fixed_noise_variances():
    channels, protocol = tr.rayleigh_channels(random_state=0), tr.design_protocol()
    clean = tr.simulate_fdd(channels, protocol)
    noisy = tr.simulate_fdd(channels, protocol, random_state=0, noise_variance=(2, 5))
    assert np.var(noisy.downlink - clean.downlink) == pytest.approx(2, rel=0.1)
    assert np.var(noisy.uplink - clean.uplink) == pytest.approx(5, rel=0.1)
