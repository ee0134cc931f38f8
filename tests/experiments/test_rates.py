"""Studies of real links, and of rates."""

import csv

import numpy as np
import pytest
import rate_peers as peers
from studies import SMALL, assert_same, run

import tucker_ris as tr

REAL = {
    "protocol": SMALL | {"direct": True},
    "channels": {"direct_db": 0},
    "hardware": {"phase_walk_deg": 10},
}


def mean(study, quantity, estimator, **columns):
    (row,) = study.select(quantity=quantity, estimator=estimator, **columns)
    return row["mean"]


def test_a_real_link_reaches_its_bound_in_any_chunks():
    estimators = {"ml": "ml", "blind": {"method": "ml", "block_phase": False, "n_restarts": 0}}
    study = run(estimators, snr_db=20, **REAL)
    for quantity in ("cascade_d", "D_u"):
        ml, blind = study.select(quantity=quantity)
        assert ml["mean_db"] == pytest.approx(ml["bound_mean_db"], abs=1.5)
        assert (ml["n_failed"], blind["n_failed"]) == (0, 7)
    assert_same(run(estimators, snr_db=20, chunk_size=3, **REAL), study)
    channels, capture = tr.draw_run(4, 20, **REAL)
    error = tr.nmse(channels, tr.estimate(capture.received, capture.protocol))["D_d"]
    assert error[0] == pytest.approx(study.nmse[0, 4, 0, 0, 6])


def test_rates_are_designed_on_the_estimate_and_scored_on_the_truth():
    def mine(received, protocol):
        return tr.estimate(received, protocol).channels

    estimators = ["ml", mine, "fdd_ls", "reciprocal"]
    channels = tr.rayleigh_channels(3, 2, 4, 7, random_state=0, direct_db=0)
    options = {"snr_db": 20, "protocol": REAL["protocol"], "channels": channels}
    study = run(estimators, rates={"snr_db": 3}, **options)
    noise = tuple(x / 10**0.3 for x in peers.noise_at_0_db(channels))
    best = tr.achievable_rate(channels, tr.beamform(channels, noise), noise)
    for quantity, end in (("rate_d", "downlink"), ("rate_u", "uplink")):
        top = mean(study, quantity, "true channels")
        assert top == pytest.approx(best[end].mean(), rel=1e-3)
        for label in ("ml", "mine", "fdd_ls"):
            assert 0.99 * top < mean(study, quantity, label) < top
        assert mean(study, quantity, "random surface") < 0.8 * top
    assert mean(study, "rate_d", "reciprocal") < mean(study, "rate_d", "random surface")
    assert mean(study, "rate_u", "reciprocal") > 0.99 * top
    plain = run("ml", rates={"snr_db": 3, "sounding": False}, **options)
    assert mean(plain, "rate_u", "ml") < 0.99 * top


def test_the_net_rate_counts_every_slot(tmp_path):
    estimators = {
        "ml": {"known_H": True},
        "fdd_ls": "fdd_ls",
        "krf": "fdd_ls_krf",
        "up": "reciprocal",
    }
    options = {"snr_db": 20, "out": tmp_path, "protocol": SMALL | {"n_blocks": 8}}
    K, T, P, M, L, N = 8, 6, 4, 3, 2, 4
    slots = [K * T * (1 + P) + L, 2 * K * T + M * N, 2 * K * T + (M + L) * N // L, K * T, 0, 0]
    for coherence in (2000, 200):  # A finished study takes another coherence time.
        study = run(estimators, rates={"coherence_slots": coherence}, **options)
        gross, net = (study.select(quantity=q) for q in ("rate_u", "net_rate_u"))
        assert [row["training_slots"] for row in net] == slots
        shares = [b["mean"] / a["mean"] for a, b in zip(gross, net, strict=True)]
        assert shares == pytest.approx(np.maximum(0, 1 - np.array(slots) / coherence))
    assert "net uplink" in str(tr.load_study(tmp_path))
    with (tmp_path / "rates.csv").open() as stream:
        assert len(list(csv.DictReader(stream))) == len(study.rate_table) == 24


def test_rates_grow_like_the_rest_of_a_study(tmp_path):
    options = {"rates": {"bits": 1, "multiuser": True, "weights": [2, 1]}, "snr_db": 10}
    run("ml", n_runs=2, out=tmp_path, **options)
    grown, fresh = (run(n_runs=4, out=out, **options) for out in (tmp_path, None))
    np.testing.assert_allclose(grown.rate, fresh.rate, rtol=1e-6)
    np.testing.assert_allclose(grown.reference_rate, fresh.reference_rate, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": {"coherence": 5}}, "Did you mean 'coherence_slots'"),
        ({"rates": {"multiuser": True, "weights": [1, 2, 3]}}, "L = 2 users"),
        ({"hardware": {"phase_walk": 3}}, "Did you mean 'phase_walk_deg'"),
        ({"estimators": {"tals": {"known_H": True}}}, "method='ml' for known_H"),
    ],
)
def test_mistakes_are_named_before_any_work(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        run(out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_noisy_feedback_costs_only_the_downlink_its_rate():
    """The base station estimates the uplink itself. Only the paper's errors feed that back too."""
    study = run(["fdd_ls_krf", "fdd_ls_krf_awgn"], snr_db=0, rates=True)
    ideal, noisy = study.rate[0].swapaxes(0, 1)
    np.testing.assert_allclose(noisy[:, 1], ideal[:, 1])
    assert noisy[:, 0].mean() < 0.95 * ideal[:, 0].mean()
    ideal, noisy = study.select(quantity="cascade_u")
    assert noisy["mean_db"] > ideal["mean_db"] + 3
