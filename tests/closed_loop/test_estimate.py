"""The estimators' behaviour: edge cases, diagnostics, and the truth of ``converged``."""

import numpy as np
import pytest
import scipy.io
from helpers import (
    CASCADES,
    SIGNALS,
    assert_close,
    cn,
    data_file,
    db,
    device,
    host,
    over_bound,
    quietly,
    random_link,
    trial,
)

import tucker_ris as tr
from tucker_ris.closed_loop.receiver import receiver_for

SMALL = (4, 2, 6)


@pytest.mark.parametrize("name", ["capture_v7", "capture_v6_unit_pilots", "capture_one_antenna"])
@pytest.mark.parametrize("method", ["ml", "tals"])
def test_octave_captures_are_recovered_to_rounding(precision, name, method):
    path = data_file(f"{name}.mat")
    capture, truth = tr.load_capture(path), tr.load_channels(path)
    result = tr.estimate(capture.received, capture.protocol, method)
    assert result.converged
    assert result.channels.H_d.dtype == capture.received.dtype
    tol = 1e-4 if precision == "single" else 1e-11
    assert max(float(x) for x in tr.nmse(truth, result).values()) < tol**2
    raw = scipy.io.loadmat(path)["received"]
    rebuilt = tr.simulate(result.channels, capture.protocol).received
    assert_close(rebuilt, raw.reshape(rebuilt.shape), tol)


@pytest.mark.parametrize("snr_db", [20, (0, 40), (40, 0), (None, 15)])
def test_ml_reaches_the_bound_at_physical_scale(precision, snr_db):
    channels = tr.rayleigh_channels(*SMALL, 40, path_loss_db=90, random_state=0)
    capture, result, errors = trial(channels, tr.design_protocol(*SMALL, n_blocks=48), snr_db)
    assert host(result.converged).all()
    assert abs(over_bound(channels, capture, errors).mean(1)).max() < 0.6
    assert host(result.snr_db[1]).mean() == pytest.approx(np.broadcast_to(snr_db, 2)[1], abs=0.3)


def test_noise_at_the_terminal_alone(precision):
    channels = tr.rayleigh_channels(*SMALL, 5, random_state=0)
    _, result, errors = trial(channels, tr.design_protocol(*SMALL), (20, None), known=True)
    assert host(result.converged).all()
    assert db(errors["cascade_u"]).max() < -70
    assert host(result.snr_db[0]) == pytest.approx(20, abs=1)


def test_non_orthogonal_pilots_and_code_reach_the_bound(backend):
    channels, protocol = random_link(np.random.default_rng(0), 4, 3, 5, 5, 40, 3, batch=(40,))
    capture, result, errors = trial(channels, protocol, 25)
    assert host(result.converged).all()
    assert abs(over_bound(channels, capture, errors).mean(1)).max() < 1
    for estimated, true in zip(result.snr_db, (25, 25), strict=True):
        assert np.median(host(estimated)) == pytest.approx(true, abs=0.5)


@pytest.mark.parametrize(
    "sizes",
    [
        (4, 1, 5, 4, 16, 1),
        (8, 1, 16, 16, 64, 2),
        (1, 1, 4, 1, 32, 1),
        (1, 2, 4, 3, 32, 3),
        (3, 2, 1, 3, 4, 2),
        (2, 5, 3, 2, 8, 5),
    ],
)
@pytest.mark.parametrize("snr_db", [None, 30])
def test_degenerate_sizes(sizes, snr_db):
    channels = tr.rayleigh_channels(*sizes[:3], 6, random_state=0)
    _, result, errors = trial(channels, tr.design_protocol(*sizes), snr_db)
    assert result.converged.all()
    # With one antenna and one slot, nothing shows the noise apart from the fit's own residual.
    unchecked = bool(snr_db) and sizes[0] == sizes[3] == 1
    assert np.isnan(result.misfit).tolist() == [unchecked] * 6
    assert ("not checked" in result.reason[0]) == unchecked
    assert db(max(errors[key].max() for key in CASCADES)) < (-25 if snr_db else -250)


def test_known_noise_leaves_only_a_phase(backend):
    channels = tr.rayleigh_channels(batch_shape=10, path_loss_db=70, random_state=0)
    capture, result, _ = trial(channels, tr.design_protocol(), known=True)
    true, found = (
        np.linalg.norm(host(x.cascade_d).reshape(10, 8, 4, 16), axis=(1, 3))
        for x in (channels, result.channels)
    )
    error = np.sqrt(np.mean((2 * db(found / true)) ** 2))
    assert error < 0.35
    assert host(result.gain_error_db).mean() == pytest.approx(error, rel=0.4)
    assert result.ambiguities[1].startswith("a phase")
    assert_close(result.noise_variance[1], capture.noise_variance[1], 0.03)
    assert (
        tr.estimate(capture.received[0], capture.protocol)
        .ambiguities[1]
        .startswith("a complex gain")
    )


def test_an_antenna_in_a_fade_gets_no_false_gain():
    channels = tr.rayleigh_channels(batch_shape=4, random_state=0)
    channels.G_u[:, 0] *= 1e-3
    _, result, _ = trial(channels, tr.design_protocol(), known=True)
    assert np.isfinite(result.channels.cascade_d).all()
    assert np.isinf(result.gain_error_db[:, 0]).all()
    assert (result.gain_error_db[:, 1:] < 0.3).all()


@pytest.fixture
def capture(backend):
    channels = tr.rayleigh_channels(*SMALL, 5, random_state=0)
    return tr.simulate(channels, tr.design_protocol(*SMALL), 20, 0)


@pytest.mark.parametrize("method", ["ml", "tals"])
def test_failed_problems_leave_the_others_unharmed(capture, method):
    mixed = host(capture.received).copy()
    mixed[0, 0, 0, 0, 0], mixed[1], mixed[2] = (
        np.nan,
        0,
        cn(np.random.default_rng(0), *mixed.shape[1:]),
    )
    received = device(mixed)
    with pytest.warns(tr.ConvergenceWarning, match=r"3 of 5 .*NaN.*\(2\); .*no signal"):
        result = tr.estimate(received, capture.protocol, method)
    assert host(result.status).tolist() == [9, 9, 4, 0, 0]
    assert "NaN" in result.reason[0]
    np.testing.assert_array_equal(host(received), mixed)
    alone = tr.estimate(capture.received[3], capture.protocol, method)
    assert_close(result.channels[3].cascade_d, alone.channels.cascade_d, 1e-8)
    with tr.config_context(memory_budget=700_000):
        chunked = quietly(tr.estimate, received, capture.protocol, method)
    assert host(chunked.status).tolist() == [9, 9, 4, 0, 0]
    assert_close(chunked.channels.cascade_u, result.channels.cascade_u, 1e-8)


def test_warm_start_and_iteration_limit(capture):
    first = tr.estimate(capture.received, capture.protocol)
    for method in ("ml", "tals"):
        warm = tr.estimate(capture.received, capture.protocol, method, init=first)
        assert host(warm.converged).all()
        options = {"init": "random", "n_iter_max": 1, "n_restarts": 0}
        assert not host(
            quietly(tr.estimate, capture.received, capture.protocol, method, **options).converged
        ).any()


@pytest.mark.parametrize("method", ["ml", "tals"])
@pytest.mark.parametrize("spare", [True, False])
@pytest.mark.parametrize("wrong", ["ris_downlink", "ris_uplink", "swapped", "code", "blocks"])
@pytest.mark.parametrize("snr_db", [10, None])
def test_the_wrong_protocol_never_converges(method, spare, wrong, snr_db):
    if wrong == "code" and not spare and snr_db:
        snr_db = 20  # With P = L, crosstalk that is below the noise cannot be seen.
    sizes = (*SMALL, 8, 24, 4) if spare else (*SMALL, 4, 24, 2)
    protocol, other = (tr.design_protocol(*sizes, random_state=seed) for seed in (0, 1))
    received = tr.simulate(
        tr.rayleigh_channels(*SMALL, 2, random_state=0), protocol, snr_db, 0
    ).received
    signals = {name: getattr(protocol, name) for name in SIGNALS}
    if wrong == "swapped":
        signals.update(ris_downlink=protocol.ris_uplink, ris_uplink=protocol.ris_downlink)
    elif wrong == "code":
        signals["code"] = cn(np.random.default_rng(0), *protocol.code.shape)
    elif wrong == "blocks":
        received[..., 3, :] = 0  # A lost block, filled with zeros.
    else:
        signals[wrong] = getattr(other, wrong)
    with pytest.warns(tr.ConvergenceWarning):
        result = tr.estimate(received, tr.Protocol(**signals), method, n_restarts=2)
    assert not result.converged.any()


def test_wrong_pilots_and_understated_noise_are_told_apart():
    protocol = tr.design_protocol(*SMALL)
    capture = tr.simulate(tr.rayleigh_channels(*SMALL, random_state=0), protocol, 20, 0)
    wrong = tr.Protocol(
        protocol.pilots.conj(), protocol.code, protocol.ris_downlink, protocol.ris_uplink
    )
    assert quietly(tr.estimate, capture.received, wrong).status == tr.Status.MODEL_MISMATCH
    down, up = capture.noise_variance
    for stated in ((down, up / 10), (0, up)):
        assert (
            quietly(tr.estimate, capture.received, protocol, "ml", stated).status
            == tr.Status.NOISE_ABOVE_STATED
        )
    assert tr.estimate(capture.received, protocol, "ml", (down, up / 2)).converged


@pytest.mark.parametrize("snr_db", [None, 40])
def test_channels_that_the_data_cannot_determine_are_flagged(snr_db):
    """With one ray and few blocks, a continuum of channels fits exactly."""
    channels = tr.geometric_channels(4, 3, 6, 3, n_paths=1, random_state=0)
    protocol = tr.design_protocol(4, 3, 6, n_blocks=8)
    assert tr.check_identifiability(protocol)
    assert not trial(channels, protocol, snr_db, n_restarts=4)[1].converged.any()


@pytest.mark.slow
def test_the_papers_literal_algorithm_sticks_and_says_so():
    channels, protocol = (
        tr.rayleigh_channels(batch_shape=40, random_state=0),
        tr.design_protocol(patterns="paper"),
    )
    _, result, errors = trial(channels, protocol, method="tals", init="random", n_restarts=0)
    stuck = db(errors["cascade_d"]) > -15
    assert stuck.any()
    assert (result.converged == ~stuck).all()
    assert trial(channels, protocol, method="tals")[1].converged.all()


RECEIVED = np.ones((8, 16, 64, 8))


@pytest.mark.parametrize(
    ("received", "options", "message"),
    [
        (RECEIVED * np.nan, {}, "NaN or infinite"),
        (np.where(np.arange(8) == 3, np.inf, RECEIVED), {}, r"first at index \(0, 0, 0, 3\)"),
        (0 * RECEIVED, {}, "all zero"),
        (RECEIVED.swapaxes(0, 1), {}, "another order"),
        (RECEIVED[:, :, 1:], {}, "K = 63, not 64"),
        (RECEIVED, {"direct": "yes"}, "direct must be 'auto', True or False"),
        (RECEIVED, {"method": "tals", "block_phase": True}, "method='ml' for block_phase"),
        (RECEIVED, {"valid_blocks": np.ones(63)}, r"valid_blocks must have shape \(64,\)"),
        (RECEIVED, {"valid_blocks": np.arange(64)}, "True and False"),
        (RECEIVED, {"valid_blocks": np.arange(64) < 5}, "leaves 5 blocks.*at least 6"),
        (RECEIVED, {"known_H": np.ones((8, 16))}, r"pair \(H_d, H_u\)"),
        (RECEIVED, {"known_H": (np.ones((16, 8)),) * 2}, r"H_d of known_H must have shape"),
        (RECEIVED, {"known_H": (np.eye(8, 16),) * 2}, "column of zeros"),
        (RECEIVED[0], {}, r"\(\.\.\., M, T, K, P\)"),
        ("capture.mat", {}, "must be a numpy array"),
        (RECEIVED, {"method": "als"}, "Did you mean 'tals'"),
        (RECEIVED, {"noise_variance": 0.1}, "pair"),
        (RECEIVED, {"noise_variance": (np.ones(3), 1)}, "leading axes"),
        (RECEIVED, {"tol": 1e-3}, "for method='tals'"),
        (RECEIVED, {"random_state": -1}, "random_state"),
    ],
)
def test_bad_input_is_named(received, options, message):
    with pytest.raises(ValueError, match=message):
        tr.estimate(received, tr.design_protocol(), **options)


def test_requests_that_cannot_fit_are_refused_with_an_alternative():
    protocol, channels = (
        tr.design_protocol(4, 2, 512, n_blocks=1024),
        tr.rayleigh_channels(4, 2, 512),
    )
    with pytest.raises(tr.MemoryBudgetError, match=r"about 9.\d* TiB.*method='ml'"):
        tr.estimate(np.ones((4, 8, 1024, 4)), protocol, "tals")
    with (
        tr.config_context(memory_budget="1M"),
        pytest.raises(tr.MemoryBudgetError, match="bound=F"),
    ):
        tr.cramer_rao_bound(channels, protocol, (1, 1))


def test_a_batch_is_solved_in_chunks_that_the_budget_allows(monkeypatch):
    from tucker_ris.closed_loop.receiver import Receiver

    protocol, lengths, original = tr.design_protocol(*SMALL), [], Receiver.filter
    received = tr.simulate(
        tr.rayleigh_channels(*SMALL, 7, random_state=0), protocol, 20, 0
    ).received
    monkeypatch.setattr(
        Receiver, "filter", lambda self, x, *a: lengths.append(len(x)) or original(self, x, *a)
    )
    with tr.config_context(memory_budget=3.5 * receiver_for(protocol, False).problem_bytes()):
        assert tr.estimate(received, protocol).converged.all()
    assert lengths == [3, 3, 1]


@pytest.mark.parametrize("model", [tr.rayleigh_channels, tr.rician_channels])
@pytest.mark.parametrize("snr_db", [20, 34])
def test_a_problem_does_not_depend_on_its_batch(model, snr_db):
    """Early steps are in single precision, so any difference in their rounding would show."""
    capture = tr.simulate(model(batch_shape=20, random_state=0), tr.design_protocol(), snr_db, 0)
    together = tr.estimate(capture.received, capture.protocol).channels
    for run in (0, 7, 19):
        alone = tr.estimate(capture.received[run], capture.protocol).channels
        assert_close(alone.cascade_d, together[run].cascade_d, 1e-9)
