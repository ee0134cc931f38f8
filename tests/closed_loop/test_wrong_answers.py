"""Cases in which a plausible answer would be wrong: symmetries, swapped axes, a lost antenna."""

import dataclasses

import numpy as np
import pytest
from helpers import CASCADES, SIGNALS, cn, db, device, find_channels, quietly
from scipy.special import chdtri, fdtrc

import tucker_ris as tr
from tucker_ris._quantiles import f_quantile

RNG = np.random.default_rng(0)
ONE_BIT = RNG.choice([-1.0, 1.0], (64, 8))


def scalar_link(down, up, L=1):
    return tr.Protocol(*map(device, (np.ones((1, 2)), np.eye(L), down, up)))


@pytest.mark.parametrize(
    ("down", "up"),
    [
        (ONE_BIT, ONE_BIT),
        (ONE_BIT, ONE_BIT[:, ::-1] * cn(RNG, 8)),
        (ONE_BIT, ONE_BIT @ cn(RNG, 8, 8)),
        (ONE_BIT > 0, (ONE_BIT > 0) * cn(RNG, 64, 1)),
    ],
    ids=["same", "reordered and scaled", "mixed", "a gain for each block"],
)
@pytest.mark.parametrize("L", [1, 2])
def test_links_that_could_trade_places_are_refused(backend, down, up, L):
    protocol = scalar_link(down, up, L)
    capture = tr.simulate(tr.rayleigh_channels(1, L, 8, random_state=0), protocol, 20, 0)
    with pytest.raises(tr.IdentifiabilityError, match=r"trade places.*another order of blocks"):
        tr.estimate(capture)


def test_the_remedy_for_links_that_trade_places_works():
    channels = tr.rayleigh_channels(1, 1, 8, 6, random_state=0)
    protocol = scalar_link(ONE_BIT, np.random.default_rng(1).permutation(ONE_BIT))
    result = quietly(tr.estimate, tr.simulate(channels, protocol, 20, 0))
    assert result.converged.sum() >= 5
    assert db(tr.nmse(channels, result)["cascade_d"])[result.converged].max() < -18
    assert tr.check_identifiability(tr.Protocol(np.eye(2), np.eye(1), ONE_BIT, ONE_BIT))
    assert "conjugate" in str(tr.check_identifiability(protocol, block_phase=True))
    assert tr.check_identifiability(
        tr.design_protocol(1, 1, 8, patterns="random_phase"), block_phase=True
    )


def test_swapped_axes_are_not_blamed_on_the_hardware():
    capture = tr.simulate(tr.rayleigh_channels(random_state=0), tr.design_protocol(), 20, 0)
    result = quietly(tr.estimate, capture.received.transpose(3, 1, 2, 0), capture.protocol)
    assert result.status == tr.Status.POOR_FIT
    assert "the axes M and P of received have equal lengths" in result.reason


@pytest.mark.parametrize("source", ["rayleigh", "cdl_c_nlos"])
@pytest.mark.parametrize(("rows", "gain"), [("du", 0.01), ("du", 0), ("d", 0.01), ("d", 0)])
def test_an_antenna_with_no_path_spoils_neither_bound_nor_error_bar(source, rows, gain):
    channels = find_channels(source, 3)
    for end in rows:
        getattr(channels, f"G_{end}")[:, 1] *= gain
    capture = tr.simulate(channels, tr.design_protocol(), 20, 0)
    result = tr.estimate(capture.received, capture.protocol)
    true = tr.nmse(channels, result)
    bound = tr.cramer_rao_bound(channels, capture.protocol, capture.noise_variance)
    for predicted in (bound, tr.expected_nmse(result, capture.protocol)):
        for key in CASCADES:
            assert abs(db(predicted[key].mean() / true[key].mean())) < 3
    assert (tr.expected_nmse(result, capture.protocol, True)["cascade_d"][:, 1] == 1).all()


def test_a_study_with_a_row_of_zeros_has_a_sound_bound():
    channels = tr.rayleigh_channels(batch_shape=2, random_state=0)
    channels.G_d[:, 0] = channels.G_u[:, 0] = 0
    (row,) = tr.sweep(channels=channels, n_jobs=1, progress=False).select(quantity="cascade_d")
    assert abs(row["mean_db"] - row["bound_mean_db"]) < 1


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("snr_db", [0, 20, None])
def test_a_long_sounding_passes_only_if_it_fits(stated, snr_db):
    channels = tr.rayleigh_channels(batch_shape=20, path_loss_db=60, random_state=0)
    result = tr.estimate(tr.simulate(channels, tr.design_protocol(), 10, 0))
    rng = np.random.default_rng(1)
    ris, pilots = np.exp(2j * np.pi * rng.random(16)), cn(rng, 4, 256)
    right = tr.simulate_sounding(channels, ris, snr_db, 0, pilots=pilots)
    right = right if stated else dataclasses.replace(right, noise_variance=None)
    assert tr.calibrate(result, right).converged.all()
    wrong = quietly(tr.calibrate, result, dataclasses.replace(right, ris=ris.conj()))
    assert (wrong.status == tr.Status.UNCALIBRATED).all()
    np.testing.assert_array_equal(wrong.channels.G_u, result.channels.G_u)


def test_a_capture_is_enough_to_estimate_from():
    capture = tr.simulate(tr.rayleigh_channels(random_state=0), tr.design_protocol(), 20, 0)
    capture = dataclasses.replace(capture, valid_blocks=np.arange(64) != 3)
    capture.received[:, :, 3] = np.nan
    result = tr.estimate(capture)
    assert result.gains_resolved
    assert not result.valid_blocks[3]
    with pytest.raises(ValueError, match="needs a Capture"):
        tr.estimate(capture.received)


def test_size_is_tested_before_identifiability(monkeypatch):
    protocol = tr.design_protocol(n_blocks=20_000)
    monkeypatch.setattr("tucker_ris.closed_loop.identifiability.examine", None)
    with tr.config_context(memory_budget="64M"):
        for bound in (True, False):
            with pytest.raises(tr.MemoryBudgetError, match="fewer blocks"):
                tr.sweep(protocol=protocol, bound=bound, progress=False)
        with pytest.raises(tr.MemoryBudgetError):
            tr.check_identifiability(tr.Protocol(*(getattr(protocol, x) for x in SIGNALS)))


def test_a_residual_that_only_just_passes_is_not_believed_at_once():
    """With a line of sight and Hadamard patterns, a wrong optimum can have a small error bar."""
    channels, protocol = find_channels("cdl_d_los"), tr.design_protocol(patterns="paper")
    result = tr.estimate(tr.simulate(channels, protocol, 20, 1).received[[1, 6]], protocol)
    assert (db(tr.nmse(channels[[1, 6]], result)["cascade_d"]) < -20).all()


@pytest.mark.parametrize("dof", [1, 2, 8, 16, 64, 5000])
def test_the_limits_of_the_tests_are_right_on_any_scipy(dof):
    assert f_quantile(dof, 2e7, 1e-6) == pytest.approx(chdtri(dof, 1e-6) / dof, rel=1e-3)
    assert fdtrc(dof, 3, f_quantile(dof, 3, 1e-6)) == pytest.approx(1e-6, rel=1e-4)
