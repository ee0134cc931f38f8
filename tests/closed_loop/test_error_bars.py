"""Error bars without the truth, and what a long estimate shows and leaves behind."""

import numpy as np
import pytest
import threadpoolctl
from helpers import CASCADES, db, device, find_channels, host, quietly

import tucker_ris as tr
from tucker_ris.tenalg import ON_STEP


@pytest.mark.parametrize("real_link", [False, True])
def test_the_error_is_predicted_for_the_model_that_was_fitted(precision, real_link):
    channels = tr.rayleigh_channels(
        batch_shape=2, path_loss_db=80, random_state=0, direct_db=10 if real_link else None
    )
    hardware = tr.Hardware(phase_walk_deg=20 * real_link)
    capture = tr.simulate(channels, tr.design_protocol(), 20, 0, hardware=hardware)
    valid = np.arange(64) < (40 if real_link else 64)
    result = tr.estimate(capture.received, capture.protocol, valid_blocks=valid)
    expected, true = tr.expected_nmse(result, capture.protocol), tr.nmse(channels, result)
    assert list(expected) == list(true)
    assert expected["H_d"].dtype == true["H_d"].dtype
    for key in true:
        # One draw of a direct path's 32 errors spreads by a decibel.
        assert abs(db(expected[key]) - db(true[key])).max() < (1 if key in CASCADES else 3)


def test_a_weak_antenna_shows_in_its_own_error_bar():
    channels = find_channels("rayleigh", 4)
    for G in (channels.G_d, channels.G_u):
        G[:, 2] *= 0.1
    capture = tr.simulate(channels, tr.design_protocol(), 20, 0)
    result = tr.estimate(capture.received, capture.protocol)
    expected = tr.expected_nmse(result, capture.protocol, per_antenna=True)["cascade_d"]
    true, found = (x.cascade_d.reshape(4, 8, 4, 16) for x in (channels, tr.align(channels, result)))
    error = (abs(found - true) ** 2).sum((1, 3)) / (abs(true) ** 2).sum((1, 3))
    assert abs(db(expected / error)).max() < 3
    assert (db(expected[:, 2] / expected[:, 0]) > 15).all()


def test_invalid_problems_get_the_largest_error_and_misuse_is_named(backend):
    protocol = tr.design_protocol(4, 2, 6)
    capture = tr.simulate(tr.rayleigh_channels(4, 2, 6, 2, random_state=0), protocol, 20, 0)
    received = capture.received * device([0, 1]).reshape(2, 1, 1, 1, 1)
    result = quietly(tr.estimate, received, protocol)
    invalid, valid = host(tr.expected_nmse(result, protocol)["cascade_d"])
    assert (invalid, valid < 1e-2) == (1, True)
    with pytest.raises(ValueError, match="K = 24 blocks, but the protocol has 30"):
        tr.expected_nmse(result, tr.design_protocol(4, 2, 6, n_blocks=30))
    with pytest.raises(ValueError, match="does not reach the bound"):
        tr.expected_nmse(tr.estimate(capture.received, protocol, "tals"), protocol)


def test_long_work_shows_progress_and_quick_work_does_not(monkeypatch, capsys):
    capture = tr.simulate(
        tr.rayleigh_channels(4, 2, 6, 3, random_state=0), tr.design_protocol(4, 2, 6), 20, 0
    )
    for delay, progress, shown in [(1e4, True, False), (0, False, False), (0, True, True)]:
        monkeypatch.setattr("tucker_ris._results.progress._DELAY_SECONDS", delay)
        tr.estimate(capture.received, capture.protocol, progress=progress)
        assert ("3/3" in capsys.readouterr().err) == shown


def test_small_problems_use_one_blas_thread_and_restore_the_setting():
    def threads():
        return {
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        }

    capture = tr.simulate(tr.rayleigh_channels(random_state=0), tr.design_protocol(), 20, 0)
    during = set()
    token = ON_STEP.set(lambda: during.update(threads()))
    with threadpoolctl.threadpool_limits(2):
        tr.estimate(capture.received, capture.protocol)
        assert threads() == {2}
    ON_STEP.reset(token)
    assert 1 in during
