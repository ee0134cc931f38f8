"""States whose responses are learnt from the samples."""

import numpy as np
import pytest
from helpers import cn, db, device, host, power, quietly
from one_way_links import link

import tucker_ris as tr
from tucker_ris import Status

GRAY = np.array([0.9, 0.65 * np.exp(1.2j), 0.85 * np.exp(4.1j), 0.6 * np.exp(2.9j)])


def in_gauge(responses):
    centred = responses - responses.mean()
    return centred / np.sqrt(np.mean(abs(centred) ** 2)) * np.exp(-1j * np.angle(centred[0]))


def numbered(seed, responses=GRAY, K=96, N=12, **options):
    numbers = np.random.default_rng(seed).integers(len(responses), size=(K, N))
    return link(seed, patterns=responses[numbers], **{"direct_db": 0} | options), numbers


def test_responses_are_learnt_and_predictions_take_state_numbers(precision):
    one, numbers = numbered(0, antennas=(2, 3), snr_db=30)
    fit = tr.estimate_one_way(device(1e-6 * one.received[0]), device(numbers), learn_states=True)
    assert abs(host(fit.states) - in_gauge(GRAY)).max() < 0.02
    assert host(fit.levels).tolist() == [0, 1, 2, 3]
    others = np.random.default_rng(1).integers(4, size=(50, 12))
    truth = one.cascade[0] @ GRAY[others].T + one.direct[0][..., None]
    assert db(power(1e6 * host(fit.predict(device(others))) - truth) / power(truth)) < -33
    assert "state 2: 1.1" in str(fit)


def test_a_batch_shares_its_states_whatever_one_link_holds():
    one, numbers = numbered(1, F=3)
    received = np.concatenate([one.received, np.full_like(one.received[:1], np.nan)])
    fit = quietly(tr.estimate_one_way, received, numbers.tolist(), learn_states=True)
    assert fit.status.tolist() == [0, 0, 0, Status.INVALID_DATA]
    assert abs(fit[2].states - in_gauge(GRAY)).max() < 0.05


def test_states_are_learnt_beside_a_phase_for_each_block():
    one, numbers = numbered(2, F=12, direct_db=10, phase=np.inf)
    fit = one.fit(patterns=numbers, learn_states=True)
    assert (fit.converged, fit.has_block_phase) == (True, True)
    assert abs(fit.states - in_gauge(GRAY)).max() < 0.1


def test_states_are_learnt_again_without_a_corrupt_block():
    one, numbers = numbered(2, snr_db=30)
    one.received[..., 7] = 8
    fit = one.fit(patterns=numbers, learn_states=True)
    assert np.flatnonzero(fit.corrupt_blocks).tolist() == [7]
    assert abs(fit.states - in_gauge(GRAY)).max() < 0.02


def test_a_number_that_names_no_state_cannot_be_predicted(tmp_path):
    one, numbers = numbered(3)
    tr.save_estimate(tmp_path / "fit.mat", one.fit(patterns=numbers, learn_states=True))
    with pytest.warns(UserWarning, match="1 predictions are NaN"):
        dbm = tr.load_estimate(tmp_path / "fit.mat").predict_dbm([[3] * 12, [4] * 12])
    assert np.isnan(dbm).tolist() == [False, True]


def test_learning_is_advised_where_the_stated_states_misfit():
    nominal = 1j ** np.arange(4)
    near = nominal * np.exp(1j * np.array([0, -0.3, 0, 0.3]))
    right, off, gray = (
        one.fit(patterns=nominal[numbers])
        for one, numbers in (numbered(4, x) for x in (nominal, near, GRAY))
    )
    assert (right.status, off.status, gray.status) == (0, 0, Status.PATTERN_DISTORTION)
    assert ["learn_states=True" in str(x) for x in (right, off, gray)] == [False, True, True]


@pytest.mark.parametrize(("N", "n_states", "K"), [(16, 4, 22), (4, 8, 32)])
def test_states_learnt_from_noise_are_not_believed(N, n_states, K):
    rng = np.random.default_rng(0)
    numbers = rng.integers(n_states, size=(K, N))
    for _ in range(15):
        assert not quietly(
            tr.estimate_one_way, 1 + cn(rng, 1, 1, K), numbers, learn_states=True
        ).converged


def test_what_cannot_show_the_states_is_refused():
    one, numbers = numbered(5)
    with pytest.raises(ValueError, match="learn_states=True"):
        one.fit(patterns=numbers)
    with pytest.raises(ValueError, match="2 to 64 different values"):
        one.fit(patterns=cn(np.random.default_rng(0), 96, 12), learn_states=True)
    with pytest.raises(ValueError, match="direct=False"):
        one.fit(patterns=numbers, learn_states=True, direct=False)
    with pytest.raises(tr.IdentifiabilityError, match="at least 16 different patterns"):
        tr.estimate_one_way(one.received[0][..., :14], numbers[:14], learn_states=True)
