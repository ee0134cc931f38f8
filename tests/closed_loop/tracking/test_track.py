"""Following a terminal from frame to frame."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import CASCADES, assert_close, cn, db, device, host, quietly

import tucker_ris as tr

SIZES = M, L, N = 4, 2, 6
LOST = tr.Status.LOST_TERMINAL


def capture_at(walk, frame, n_blocks=6, snr_db=25, **options):
    """Frames end 2 ms apart, and frame zero at time zero."""
    seed = round(100 * frame)
    protocol = tr.design_protocol(
        *SIZES, M, n_blocks, L, patterns="random_phase", random_state=seed
    )
    times = 2e-3 * frame - 1e-5 * np.arange(n_blocks)[::-1]
    return tr.simulate(walk, protocol, snr_db, seed, times=times, **options)


def trained(walk, **options):
    still = walk.at_time(0)
    return tr.estimate(capture_at(still, 0, n_blocks=48, **options))


def followed(walk, count, result=None, first=1, **options):
    result = trained(walk) if result is None else result
    for frame in range(first, first + count):
        result = tr.track(result, capture_at(walk, frame, **options))
    return result


def errors(walk, result, time=None):
    found = tr.nmse(walk.at_time(result.times[-1] if time is None else time), result.channels)
    return np.array([db(found[key]) for key in CASCADES])


def over_bar(walk, result):
    bars = tr.expected_nmse(result)
    return errors(walk, result) - np.array([db(bars[key]) for key in CASCADES])


def a_walk(batch_shape=(), **options):
    return tr.rayleigh_channels(*SIZES, batch_shape, **{"speed": 1.5, "random_state": 0} | options)


@pytest.fixture(scope="module")
def under_way():
    walk = a_walk()
    return walk, followed(walk, 4)


def test_it_follows_on_every_backend_at_physical_scale(precision):
    walk = a_walk((2, 1), path_loss_db=80)
    first = trained(walk)
    result = followed(walk, 5, first)
    assert host(result.converged).all()
    assert errors(walk, result).max() < -20
    assert errors(walk, first, 0.01).min() > -12
    assert result.channels.G_d.dtype == walk.start.G_d.dtype
    assert_close(result.channels.H_u, first.channels.H_u, 1e-6)


def test_the_error_bar_is_the_mean_error():
    walk = a_walk(24)
    assert abs(np.median(over_bar(walk, followed(walk, 6)), axis=1)).max() < 1.5


def test_it_beats_known_H_where_H_has_a_low_rank():
    walk = tr.geometric_channels(*SIZES, 4, n_paths=2, speed=1.5, random_state=1)
    first = quietly(tr.estimate, capture_at(walk.at_time(0), 0, n_blocks=96))
    result = quietly(followed, walk, 8, first, n_blocks=3)
    options = {"direct": False, "block_phase": False, "motion": False, "n_restarts": 1}
    alone = quietly(tr.estimate, capture_at(walk, 8, 3), known_H=first.channels, **options)
    assert np.median(errors(walk, result)) < np.median(errors(walk, alone, 0.016)) - 6


def test_a_direct_path_and_block_phases_are_followed(backend):
    walk, hardware = a_walk(direct_db=3), tr.Hardware(phase_drift_deg=25)
    result = followed(walk, 5, hardware=hardware)
    found = tr.nmse(walk.at_time(0.01), result.channels)
    assert max(db(found[key]) for key in (*CASCADES, "D_d", "D_u")) < -16
    assert abs(db(found["D_d"]) - db(tr.expected_nmse(result)["D_d"])) < 6
    assert abs(np.diff(np.unwrap(host(result.block_phase))) - np.radians(25)).max() < 0.2


def test_pilots_and_code_need_not_be_orthogonal_nor_the_same_as_before(under_way):
    (walk, result), rng = under_way, np.random.default_rng(0)
    patterns = cn(rng, 2, 9, N)
    protocol = tr.Protocol(30 * cn(rng, M, 7), cn(rng, 4, L) * [1, 3], *patterns)
    capture = tr.simulate(walk, protocol, 30, 0, times=np.linspace(9.8e-3, 1e-2, 9))
    result = tr.track(result, capture.received, protocol, times=capture.times)
    assert errors(walk, result).max() < -22
    assert result.noise_variance[1] == pytest.approx(capture.noise_variance[1], rel=0.15)
    assert result.misfit == pytest.approx(1, abs=0.35)


def test_a_stated_noise_keeps_the_gains_physical(under_way):
    walk, result = under_way
    found, true = (abs(x.cascade_u) ** 2 for x in (result.channels, walk.at_time(8e-3)))
    assert result.gains_resolved
    assert abs(db(found.sum() / true.sum())) < 3 * result.gain_error_db.max() < 4


def test_the_channels_can_be_predicted(under_way):
    walk, result = under_way
    ahead, truth = result.times[-1] + 2e-3, walk.at_time(result.times[-1] + 2e-3)
    with warnings.catch_warnings(action="ignore"):
        predicted = result.at_time(ahead)
    for key in CASCADES:
        assert tr.nmse(truth, predicted)[key] < tr.nmse(truth, result.channels)[key] / 2
    assert_close(result.path_amplitudes.sum(1)[1, :, :N], result.channels.G_u)


def test_it_starts_from_an_estimate_that_has_fitted_motion():
    walk, protocol = a_walk(), capture_at(a_walk(), 0, 64).protocol
    first = tr.estimate(tr.simulate(walk, protocol, 25, 0, times=np.linspace(-8e-3, 0, 64)))
    assert first.has_motion
    assert errors(walk, followed(walk, 3, first)).max() < -20


def test_without_noise_it_is_nearly_exact():
    walk = a_walk()
    result = followed(walk, 3, trained(walk, snr_db=None), snr_db=None)
    assert errors(walk, result).max() < -45


def test_a_training_without_times_can_be_continued():
    walk = a_walk()
    result = followed(walk, 3, replace(trained(walk), times=None))
    assert errors(walk, result).max() < -20


def test_a_frame_may_come_right_after_the_training():
    walk = a_walk(3)
    result = followed(walk, 3, tr.track(trained(walk), capture_at(walk, 0.03)))
    assert errors(walk, result).max() < -20


def test_a_problem_does_not_depend_on_its_batch():
    walk = a_walk(3)
    result, capture = followed(walk, 2), capture_at(walk, 3)
    with tr.config_context(memory_budget="600k"):
        chunked = tr.track(result, capture)
    assert_close(chunked.channels.G_d, tr.track(result, capture).channels.G_d, 1e-8)
    assert_close(tr.track(result[1], capture[1]).channels.G_d, chunked.channels.G_d[1], 1e-8)


@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_the_state_survives_a_file_and_does_not_grow(under_way, tmp_path, ending):
    walk, result = under_way
    early, late = tmp_path / f"early.{ending}", tmp_path / f"late.{ending}"
    tr.save_estimate(early, result)
    expected = followed(walk, 2, result, first=5)
    found = followed(walk, 2, tr.load_estimate(early), first=5)
    assert_close(found.channels.G_u, expected.channels.G_u, 1e-9)
    tr.save_estimate(late, found)
    assert late.stat().st_size == pytest.approx(early.stat().st_size, rel=0.05)
    assert "tracked" in str(tr.load_estimate(late))


def with_other(walk, name, share):
    H = getattr(walk.start, name)
    change = device(share**0.5 * cn(np.random.default_rng(5), M, N))
    return replace(walk, start=replace(walk.start, **{name: H + change}))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda walk: capture_at(with_other(walk, "H_d", 0.1), 5, 12),
        lambda walk: capture_at(with_other(walk, "H_u", 0.02), 5),
        lambda walk: capture_at(replace(walk, courses=a_walk(random_state=7).courses), 5),
        lambda walk: capture_at(walk, 5, snr_db=-25),
        lambda walk: replace(capture_at(walk, 5), protocol=capture_at(walk, 9).protocol),
    ],
    ids=["H_d changed", "H_u changed", "another terminal", "drowned", "other patterns"],
)
def test_a_frame_that_does_not_follow_is_flagged_and_does_no_harm(under_way, spoil):
    walk, result = under_way
    with pytest.warns(tr.ConvergenceWarning, match="full training"):
        lost = tr.track(result, spoil(walk))
    assert lost.status == LOST
    assert errors(walk, followed(walk, 1, lost, first=6)).max() < -20


def test_a_terminal_that_is_too_fast_is_lost():
    walk = a_walk(4, speed=30)
    result = quietly(followed, walk, 3, trained(walk))
    assert (result.status == LOST).all()


def test_lost_blocks_and_bad_problems_spare_the_others(backend):
    walk = a_walk(4)
    first, capture = trained(walk), capture_at(walk, 1)
    first = replace(first, converged=first.converged & (device([1, 1, 1, 0]) > 0))
    received, valid = host(capture.received).copy(), np.ones((4, 6), bool)
    received[:2, :, :, -1], valid[0, -1] = np.nan, False
    result = quietly(
        tr.track, first, replace(capture, received=device(received)), valid_blocks=valid
    )
    assert host(result.status).tolist() == [0, tr.Status.INVALID_DATA, 0, tr.Status.FAILED_ESTIMATE]
    result = quietly(followed, walk, 1, result, first=2)
    assert host(result.status).tolist() == [0, 0, 0, tr.Status.FAILED_ESTIMATE]
    assert errors(walk, result).max() < -18


def test_a_training_of_invalid_data_stays_flagged():
    walk = a_walk(2)
    capture = capture_at(walk, 0, 48)
    first = quietly(
        tr.estimate, replace(capture, received=capture.received * [[[[[1]]]], [[[[0]]]]])
    )
    assert quietly(followed, walk, 2, first).status.tolist() == [0, tr.Status.FAILED_ESTIMATE]


def test_noise_above_the_stated_is_flagged(under_way):
    walk, result = under_way
    capture = capture_at(walk, 5)
    stated = capture.noise_variance[0], capture.noise_variance[1] / 10
    found = quietly(tr.track, result, capture, noise_variance=stated)
    assert found.status == tr.Status.NOISE_ABOVE_STATED


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: {"times": None}, "needs the times"),
        (lambda c: {"times": c.times[1:]}, "each of the 6 blocks"),
        (lambda c: {"times": c.times[::-1]}, "backwards"),
        (lambda c: {"times": c.times - 5e-3}, "one clock"),
        (lambda c: {"received": c.received[None]}, "leading axes"),
        (lambda c: {"received": c.received * np.nan}, "NaN"),
        (lambda c: {"received": c.received * 0}, "all zero"),
        (lambda c: {"valid_blocks": np.zeros(6)}, "leaves 0 blocks"),
        (lambda c: {"result": a_walk().start}, "must be an Estimate"),
        (lambda c: {"protocol": replace(c.protocol, pilots=np.ones((M, M)))}, "rank 1"),
    ],
)
def test_bad_input_is_named(under_way, change, message):
    walk, result = under_way
    c = capture_at(walk, 5)
    arguments = {"result": result, "received": c.received, "protocol": c.protocol, "times": c.times}
    with pytest.raises(ValueError, match=message):
        tr.track(**arguments | change(c))
