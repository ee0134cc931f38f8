"""Direct paths, block phases, lost blocks, a known H and imperfect surfaces."""

import dataclasses

import numpy as np
import pytest
from helpers import CASCADES, assert_close, cn, db, device, find_channels, host, quietly

import tucker_ris as tr

SMALL = (4, 2, 6)
DRIFT = tr.Hardware(phase_drift_deg=2, phase_walk_deg=10)


def small(count=(), **options):
    return tr.rayleigh_channels(*SMALL, count, path_loss_db=80, random_state=0, **options)


def gap(channels, capture, result, **model):
    """Return each run's excess over the bound of the true model, on the worse link."""
    bound = tr.cramer_rao_bound(channels, capture.protocol, capture.noise_variance, **model)
    errors = tr.nmse(channels, result)
    return np.max([db(errors[key]) - db(bound[key]) for key in CASCADES], axis=0)


def test_a_batch_that_mixes_every_case(precision):
    protocol = tr.design_protocol(*SMALL, n_blocks=40, direct=True)
    has_direct, has_phase = np.arange(8) % 2 > 0, np.arange(8) % 4 > 1
    channels = small(8, direct_db=3)
    keep = device(has_direct[:, None, None])
    channels = dataclasses.replace(channels, D_d=channels.D_d * keep, D_u=channels.D_u * keep)
    capture = tr.simulate(channels, protocol, 25, 0)
    phases = has_phase[:, None] * np.random.default_rng(0).uniform(-3, 3, (8, 40))
    valid = np.arange(40) >= np.maximum(np.arange(8) - 3, 0)[:, None]
    factor = np.where(valid, np.exp(1j * phases), np.nan)[:, None, None, :, None]
    received = device(host(capture.received) * factor)

    result = tr.estimate(received, protocol, valid_blocks=valid)
    assert host(result.converged).all()
    assert result.channels.D_d.dtype == received.dtype
    assert host(result.has_direct).tolist() == has_direct.tolist()
    assert host(result.has_block_phase).tolist() == has_phase.tolist()
    assert host(result.valid_blocks).tolist() == valid.tolist()
    assert not host(result.channels.D_u)[~has_direct].any()
    assert gap(channels, capture, result, block_phase=True, valid_blocks=valid).max() < 3
    first = phases[np.arange(8), valid.argmax(1), None]
    assert (
        abs(np.exp(1j * host(result.block_phase)) - np.exp(1j * (phases - first)))[valid].max()
        < 0.15
    )
    alone = tr.estimate(received[7], protocol, valid_blocks=valid[7])
    assert_close(
        alone.channels.D_u, result.channels.D_u[7], 1e-2 if precision == "single" else 1e-6
    )


@pytest.mark.parametrize("options", [{}, {"direct": True, "block_phase": True}])
def test_noise_free_data_are_rebuilt_with_their_phases(options):
    protocol, channels = tr.design_protocol(*SMALL, direct=True), small(3, direct_db=0)
    received = tr.simulate(channels, protocol, random_state=0, hardware=DRIFT).received
    result = tr.estimate(received, protocol, **options)
    assert max(x.max() for x in tr.nmse(channels, result).values()) < 1e-20
    turn = np.exp(1j * result.block_phase)[:, None, None, :, None]
    assert_close(tr.simulate(result.channels, protocol).received * turn, received, 1e-9)
    assert tr.estimate(received, protocol, init=result).n_starts.tolist() == [1, 1, 1]


@pytest.mark.parametrize("power_db", [-20, 0, 20])
@pytest.mark.parametrize(("rank", "patterns"), [(None, "auto"), (1, "quantized")])
def test_a_direct_path_on_line_of_sight_channels_is_at_the_bound(power_db, rank, patterns):
    channels = tr.with_direct_path(find_channels("cdl_d_los", 3), power_db, rank, 0)
    capture = tr.simulate(channels, tr.design_protocol(patterns=patterns, direct=True), 20, 0)
    result = tr.estimate(capture.received, capture.protocol)
    assert (result.converged & result.has_direct & ~result.has_block_phase).all()
    assert gap(channels, capture, result).max() < 2


def test_one_bit_patterns_with_a_direct_path_are_exact_for_any_two_states():
    protocol, channels = tr.design_protocol(*SMALL, patterns="quantized", direct=True), small()
    on, off = cn(np.random.default_rng(0), 2, 6)
    applied = [np.where(S.real > 0, on, off) for S in (protocol.ris_downlink, protocol.ris_uplink)]
    received = tr.simulate(channels, tr.Protocol(protocol.pilots, protocol.code, *applied)).received
    result = tr.estimate(received, protocol)
    assert result.has_direct
    assert_close(tr.simulate(result.channels, protocol).received, received, 1e-9)


@pytest.mark.parametrize("form", ["pair", "estimate"])
def test_a_known_H_refreshes_G_from_four_blocks(backend, form):
    old = tr.rayleigh_channels(batch_shape=6, path_loss_db=70, random_state=0)
    moved = tr.rayleigh_channels(batch_shape=6, path_loss_db=70, random_state=1)
    channels = dataclasses.replace(old, G_d=moved.G_d, G_u=moved.G_u)
    scales = device(cn(np.random.default_rng(0), 16))
    known = old.H_d * scales, old.H_u / scales
    if form == "estimate":
        long = tr.simulate(old, tr.design_protocol(n_blocks=128), 20, 1)
        known = tr.estimate(long.received, long.protocol)
    capture = tr.simulate(channels, tr.design_protocol(n_blocks=4), 20, 0)
    result = tr.estimate(capture.received, capture.protocol, known_H=known)
    assert host(result.converged).all()
    assert np.median(gap(channels, capture, result, known_H=True)) < 1.5
    assert_close(result.channels.H_d, known[0] if form == "pair" else known.channels.H_d, 1e-15)


def test_a_known_H_composes_with_the_other_cases():
    channels = tr.rayleigh_channels(batch_shape=4, random_state=0, direct_db=0)
    capture = tr.simulate(channels, tr.design_protocol(n_blocks=14), 20, 0, hardware=DRIFT)
    valid = np.arange(14) != 2
    result = tr.estimate(capture.received, capture.protocol, known_H=channels, valid_blocks=valid)
    assert (result.converged & result.has_direct & result.has_block_phase).all()
    model = {"known_H": True, "block_phase": True, "valid_blocks": valid}
    assert gap(channels, capture, result, **model).max() < 3


@pytest.mark.parametrize("K", [4, 8])
@pytest.mark.parametrize("link", ["H_d", "H_u"])
def test_an_H_that_no_longer_fits_is_named(K, link):
    old = tr.rayleigh_channels(batch_shape=3, random_state=0)
    changed = getattr(old, link) + 0.3 * cn(np.random.default_rng(0), 3, 8, 16)
    capture = tr.simulate(
        dataclasses.replace(old, **{link: changed}), tr.design_protocol(n_blocks=K), 20, 0
    )
    with pytest.warns(tr.ConvergenceWarning, match="known_H no longer fits"):
        result = tr.estimate(capture.received, capture.protocol, known_H=old)
    assert (result.status == tr.Status.FIXED_FACTOR_MISFIT).all()


@pytest.mark.parametrize("fault", ["burst", "zeros", "stale pattern", "huge"])
@pytest.mark.parametrize("real_link", [False, True])
def test_corrupt_blocks_that_nobody_marked_are_named(fault, real_link):
    channels = tr.rayleigh_channels(random_state=0, direct_db=0 if real_link else None)
    protocol = tr.design_protocol(direct=True)
    capture = tr.simulate(channels, protocol, 20, 0, hardware=DRIFT if real_link else None)
    received, blocks = capture.received.copy(), [5, 17, 40]
    noise = received.std() * cn(np.random.default_rng(0), 8, 16, 3, 8)
    received[:, :, blocks] = {
        "burst": received[:, :, blocks] + noise,
        "zeros": 0,
        "stale pattern": received[:, :, [4, 16, 39]],
        "huge": 100 * noise,
    }[fault]
    result = quietly(tr.estimate, received, protocol)
    assert result.status == tr.Status.CORRUPT_BLOCKS
    assert "valid_blocks: block 5, 17, 40 (counted from 0)" in result.reason
    assert gap(channels, capture, result, block_phase=real_link) < 2
    assert tr.estimate(received, protocol, valid_blocks=result.valid_blocks).converged


def test_unmarked_blocks_of_nan_are_named():
    capture = tr.simulate(small(), tr.design_protocol(*SMALL), 20, 0)
    capture.received[:, :, [3, 9]] = np.nan
    with pytest.raises(ValueError, match=r"block 3, 9 .*valid_blocks"):
        tr.estimate(capture.received, capture.protocol)


def test_too_few_valid_blocks_fail_only_their_problem():
    capture = tr.simulate(small(3), tr.design_protocol(*SMALL), 20, 0)
    valid = np.arange(24) < np.array([[24], [3], [0]])
    result = quietly(tr.estimate, capture.received, capture.protocol, valid_blocks=valid)
    assert result.converged.tolist() == [True, False, False]


@pytest.mark.parametrize("patterns", ["paper", "shuffled_dft"])
def test_a_direct_path_that_the_patterns_cannot_separate_is_named(patterns):
    channels, protocol = (
        tr.rayleigh_channels(random_state=0, direct_db=0),
        tr.design_protocol(patterns=patterns),
    )
    received = tr.simulate(channels, protocol, 20, 0).received
    with pytest.warns(tr.ConvergenceWarning, match=r"direct path.*design_protocol\(direct=True\)"):
        assert tr.estimate(received, protocol).status == tr.Status.INSEPARABLE_OFFSET
    with pytest.raises(tr.IdentifiabilityError, match=r"direct=True"):
        tr.estimate(received, protocol, direct=True)


def test_patterns_that_drift_would_permute_are_named():
    protocol = tr.design_protocol(patterns="paper")
    received = tr.simulate(
        tr.rayleigh_channels(random_state=0), protocol, 20, 0, hardware=DRIFT
    ).received
    assert quietly(tr.estimate, received, protocol).status == tr.Status.AMBIGUOUS_PHASES
    assert "trade places" in str(tr.check_identifiability(protocol, block_phase=True))


@pytest.mark.parametrize("source", ["rayleigh", "cdl_d_los"])
@pytest.mark.parametrize(
    ("hardware", "status"),
    [
        (tr.Hardware(element_error_deg=6), tr.Status.PATTERN_ERRORS),
        (tr.Hardware(min_amplitude=0.5), tr.Status.PATTERN_DISTORTION),
    ],
)
def test_an_imperfect_surface_is_named_after_few_starts(source, hardware, status):
    capture = tr.simulate(find_channels(source, 2), tr.design_protocol(), 20, 0, hardware=hardware)
    result = quietly(tr.estimate, capture.received, capture.protocol)
    assert (result.status == status).all()
    assert result.n_starts.max() < 10


@pytest.mark.parametrize(
    ("direct_db", "hardware", "status"),
    [(-20, None, tr.Status.OMITTED_OFFSET), (None, tr.Hardware(0, 1), tr.Status.OMITTED_PHASES)],
)
def test_a_term_that_was_switched_off_is_named(direct_db, hardware, status):
    channels = tr.rayleigh_channels(random_state=0, direct_db=direct_db)
    capture = tr.simulate(channels, tr.design_protocol(), 20, 0, hardware=hardware)
    off = {"direct": False, "block_phase": False}
    assert quietly(tr.estimate, capture.received, capture.protocol, **off).status == status
    assert tr.estimate(capture.received, capture.protocol).converged


@pytest.mark.parametrize("method", ["ls", "ls_krf"])
def test_fdd_benchmarks_estimate_the_direct_path(backend, method):
    channels, protocol = small(2, direct_db=6), tr.design_protocol(*SMALL, direct=True)
    capture = tr.simulate_fdd(channels, protocol)
    errors = tr.nmse(channels, tr.estimate_fdd(capture, protocol, method, direct=True), "reference")
    assert {"D_d", "D_u"} < set(errors)
    assert max(host(x).max() for x in errors.values()) < 1e-25
    with pytest.warns(tr.ConvergenceWarning, match="direct path"):
        without = tr.estimate_fdd(capture, protocol, method)
    assert host(tr.nmse(channels, without)["D_u"]).tolist() == [1, 1]
    with pytest.raises(tr.IdentifiabilityError, match="direct=True"):
        tr.estimate_fdd(capture, tr.design_protocol(*SMALL, patterns="dft"), direct=True)


def test_one_gain_serves_an_antennas_cascade_and_direct_path():
    truth = tr.rayleigh_channels(3, 1, 4, random_state=0, direct_db=5)
    guess = dataclasses.replace(truth, D_d=2 * truth.D_d)
    c, d = (np.linalg.norm(x) ** 2 for x in (truth.cascade_d, truth.D_d))
    gain, errors = (c + 2 * d) / (c + 4 * d), tr.nmse(truth, guess)
    assert (errors["cascade_d"], errors["D_d"]) == pytest.approx(
        ((1 - gain) ** 2, (1 - 2 * gain) ** 2)
    )
    assert_close(tr.align(truth, guess).D_d, 2 * gain * truth.D_d)


@pytest.mark.slow
def test_a_large_surface_with_a_direct_path_and_drift():
    protocol = tr.design_protocol(16, 4, 300, 16, 600, 4, direct=True)
    channels = tr.rayleigh_channels(16, 4, 300, random_state=0, direct_db=0)
    capture = tr.simulate(channels, protocol, 20, 0, hardware=DRIFT)
    result = tr.estimate(capture.received, protocol)
    assert result.converged & result.has_direct & result.has_block_phase
    assert abs(gap(channels, capture, result, block_phase=True)) < 0.5


def test_a_direct_path_that_few_samples_could_hide_is_found():
    """With so little redundancy, a fit without it passes the tests at 8 times the noise."""
    seed = 21368
    protocol = tr.design_protocol(2, 1, 6, 4, 12, 1, random_state=seed)
    channels = tr.rayleigh_channels(2, 1, 6, 4, random_state=seed)
    channels = tr.with_direct_path(channels, -10, rank=1, random_state=seed)
    capture = tr.simulate(channels, protocol, (10, 20), seed)
    result = quietly(tr.estimate, capture.received, protocol)
    assert result.has_direct.all()
    assert gap(channels, capture, result).max() < 6


def test_drift_that_the_other_channels_absorb_is_found():
    """G takes up so much of it that the fit without it passes every test."""
    seed, hardware = 30111, tr.Hardware(phase_walk_deg=10)
    protocol = tr.design_protocol(8, 2, 4, 16, 16, 4, patterns="paper", random_state=seed)
    channels = tr.geometric_channels(8, 2, 4, 4, n_paths=4, k_factor_db=15, random_state=seed)
    capture = tr.simulate(channels, protocol, (30, 0), seed, hardware=hardware)
    result = tr.estimate(capture.received, protocol, known_H=channels)
    assert result.has_block_phase.all()


@pytest.mark.slow
def test_a_term_that_only_interpolates_one_antenna_is_not_added():
    """With T = M and few blocks, it could claim that this antenna hears no noise."""
    seed = 30036
    protocol = tr.design_protocol(8, 2, 6, 8, 9, 4, patterns="quantized", random_state=seed)
    channels = tr.geometric_channels(8, 2, 6, 4, n_paths=4, k_factor_db=15, random_state=seed)
    capture = tr.simulate(channels, protocol, 30, seed)
    result = tr.estimate(capture.received[0], protocol)
    assert not result.has_direct
    assert not result.has_block_phase


@pytest.mark.slow
def test_a_single_ray_with_few_blocks_is_right_or_flagged():
    """Each slice holds one number, so wrong optima pass the tests."""
    seed, n_ris, count, which = 1, 8, 16, 8
    protocol = tr.design_protocol(8, 2, n_ris, 16, 2 * n_ris, 2, random_state=seed)
    channels = tr.geometric_channels(8, 2, n_ris, count, n_paths=1, random_state=seed)
    received = tr.simulate(channels, protocol, 30, seed).received[which]
    result = quietly(tr.estimate, received, protocol)
    assert not result.converged or db(tr.nmse(channels[which], result)["cascade_d"]) < -20


@pytest.mark.slow
def test_a_poorly_determined_fit_needs_a_second_start_to_agree():
    """Of 16 starts only one settles, at an error of -1 dB."""
    seed = 40003
    protocol = tr.design_protocol(8, 4, 9, 8, 9, 4, patterns="paper", random_state=seed)
    channels = tr.geometric_channels(8, 4, 9, 4, n_paths=4, k_factor_db=15, random_state=seed)
    received = tr.simulate(channels, protocol, 30, seed).received[3]
    result = quietly(tr.estimate, received, protocol)
    assert not result.converged or db(tr.nmse(channels[3], result)["cascade_d"]) < -6


@pytest.mark.slow
def test_a_term_that_carries_a_poorly_determined_fit_far_away_is_flagged():
    """Phases that the link does not have win the likelihood ratio, and cost 10 dB."""
    seed = 50101
    protocol = tr.design_protocol(2, 2, 16, 2, 32, 2, patterns="quantized", random_state=seed)
    channels = tr.geometric_channels(2, 2, 16, 4, n_paths=4, k_factor_db=15, random_state=seed)
    received = tr.simulate(channels, protocol, (20, 30), seed).received[2]
    result = quietly(tr.estimate, received, protocol)
    assert not result.converged or not result.has_block_phase


@pytest.mark.slow
def test_a_term_that_could_be_neither_proved_nor_refuted_casts_doubt():
    """The true phases gain mostly at one antenna, as false ones can. Without them 13 dB is lost."""
    seed = 60099
    protocol = tr.design_protocol(8, 4, 4, 8, 8, 8, patterns="quantized", random_state=seed)
    channels = tr.geometric_channels(8, 4, 4, 4, n_paths=4, k_factor_db=15, random_state=seed)
    channels = tr.with_direct_path(channels, -10, 1, seed)
    hardware = tr.Hardware(phase_walk_deg=60)
    received = tr.simulate(channels, protocol, (20, 10), seed, hardware=hardware).received[3]
    result = quietly(tr.estimate, received, protocol)
    assert not result.converged or result.has_block_phase


@pytest.mark.parametrize("walk_deg", [0, 40])
def test_a_gain_for_each_block_is_named(walk_deg):
    channels = tr.rayleigh_channels(4, 2, 6, 4, random_state=0)
    protocol = tr.design_protocol(4, 2, 6, 8, 24, 2)
    for gain_db, status in ((0, tr.Status.CONVERGED), (1, tr.Status.OMITTED_GAINS)):
        hardware = tr.Hardware(phase_walk_deg=walk_deg, gain_jitter_db=gain_db)
        result = quietly(tr.estimate, tr.simulate(channels, protocol, 25, 0, hardware=hardware))
        assert result.status.tolist() == [status] * 4
