"""Studies of short training: the surface's shape, each estimator's own bound, and further axes."""

import math

import numpy as np
import pytest
from helpers import DATA, assert_close, cn, db, host
from studies import SMALL, run

import tucker_ris as tr
from tucker_ris.cli import main

RAYS = {"model": "geometric", "n_paths": 2, "k_factor_db": 15}
SHORT = {"n_bs": 2, "n_ut": 1, "n_ris": 64, "n_blocks": 32, "patterns": "random_phase"}


def least_squares(received, patterns, pilots):
    return (np.linalg.pinv(pilots).T @ received) @ np.linalg.pinv(patterns).T


def test_matching_pursuit_finds_directions_on_its_grid_exactly(backend):
    rng, (rows, columns) = np.random.default_rng(0), np.indices((4, 6)).reshape(2, -1)
    rays = np.exp(2j * np.pi * (np.outer([3, 6], rows) / 8 + np.outer([1, 8], columns) / 12))
    H, G = np.ones((1, 2, 24)) * cn(rng, 3, 2, 1), cn(rng, 3, 1, 2) @ rays
    D = cn(rng, 3, 2, 1)
    channels = tr.Channels(*map(tr.to_backend, (1e-6 * H, G, 1e-6 * H, G, 1e-6 * D, 1e-6 * D)))
    protocol = tr.design_protocol(2, 1, 24, n_blocks=20, patterns="random_phase")
    capture = tr.simulate_fdd(channels, protocol, 120, 0)
    found = tr.estimate_fdd(capture, protocol, "omp", direct=True, surface_shape=(4, 6))
    assert_close(found.cascade_d, channels.cascade_d, 1e-4)
    assert_close(found.D_u, channels.D_u, 1e-4)
    with pytest.raises(ValueError, match="needed by method='omp'"):
        tr.estimate_fdd(capture, protocol, "omp")


def test_the_shape_reaches_every_kind_of_estimator():
    told = []

    def mine(received, patterns, pilots, surface_shape):
        told.append(surface_shape)
        return least_squares(received, patterns, pilots)

    shaped = {"method": "fdd_ml", "surface_shape": True}
    estimators = {"prior": shaped, "pursuit": "fdd_omp", "mine": mine}
    study = run(
        estimators, snr_db=20, protocol=SHORT, channels=RAYS | {"surface_shape": (4, 16)}, n_runs=2
    )
    prior, pursuit, plain = study.select(quantity="cascade_d")
    assert set(told) == {(4, 16)}
    assert max(prior["mean_db"], pursuit["mean_db"]) < -9 < -5 < plain["mean_db"]
    assert all(math.isnan(row["bound_mean_db"]) for row in study.table)


def test_each_estimator_stands_beside_its_own_bound():
    sizes = {"n_bs": 4, "n_ut": 2, "n_ris": 4}
    study = run(["ml", "fdd_ls_krf", least_squares, "reciprocal"], snr_db=20, protocol=sizes)
    ml, krf, plain, reciprocal = study.select(quantity="cascade_u")
    assert ml["bound_mean_db"] == pytest.approx(db(study.bound[0, :, 0, 5].mean()))
    assert abs(krf["mean_db"] - krf["bound_mean_db"]) < 1
    assert plain["bound_mean_db"] == krf["bound_mean_db"] < plain["mean_db"] - 1
    assert math.isnan(reciprocal["bound_mean_db"])
    pytest.importorskip("matplotlib")
    legend = [text.get_text() for text in study.plot().legends[0].get_texts()]
    assert {"Closed-loop Cramér-Rao bound", "One-way Cramér-Rao bound"} <= set(legend)


def test_one_way_estimators_need_no_closed_loop():
    no_code = SMALL | {"n_codes": 1}
    with pytest.raises(tr.IdentifiabilityError):
        run("ml", protocol=no_code)
    study = run(least_squares, protocol=no_code)
    assert np.isnan(study.bound).all()
    assert np.isfinite(study.one_way_bound[..., 4:]).all()


def test_protocols_channel_options_and_coherence_times_are_axes(tmp_path, monkeypatch):
    monkeypatch.setattr("tucker_ris.experiments._sweep.can_plot", lambda: False)  # For speed.
    options = {
        "snr_db": 20,
        "protocol": [SMALL | {"n_blocks": 8}, SMALL | {"n_ris": 6, "n_blocks": 12}],
        "rates": {"coherence_slots": [500, 5000]},
        "n_runs": 2,
    }
    model = {"model": "rician", "distances": [40, 8]}
    study = run("fdd_ls", channels=model | {"k_factor_db": [0, 20]}, out=tmp_path, **options)
    rows = study.select(quantity="cascade_d")
    places = [(row["n_ris"], row["n_blocks"], row["k_factor_db"]) for row in rows]
    assert places == [(4, 8, 0), (4, 8, 20), (6, 12, 0), (6, 12, 20)]
    alone = run("fdd_ls", channels=model | {"k_factor_db": 20}, **options)
    np.testing.assert_array_equal(study.nmse[1::2], alone.nmse)

    place = {"estimator": "fdd_ls", "n_ris": 6, "k_factor_db": 0}
    gross, _ = study.select(quantity="rate_d", **place)
    for row in study.select(quantity="net_rate_d", **place):
        share = 1 - gross["training_slots"] / row["coherence_slots"]
        assert row["mean"] == pytest.approx(share * gross["mean"])
    assert all(word in str(study) for word in ("k_factor_db", "coherence_slots"))

    grown = run("fdd_ls", channels=model | {"k_factor_db": [0, 5, 20]}, out=tmp_path, **options)
    np.testing.assert_array_equal(grown.seconds[[0, 2, 3, 5]], study.seconds)  # Not computed again.
    pytest.importorskip("matplotlib")
    axes = study.plot("net_rate_d", x="coherence_slots", n_ris=4, k_factor_db=0).axes[0]
    assert list(axes.lines[0].get_xdata()) == [500, 5000]
    assert study.plot(x="k_factor_db").axes[0].get_xlabel() == "k_factor_db"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": {"a": {"method": "fdd_ls", "surface_shape": True}}}, "cannot use"),
        ({"estimators": {"a": {"method": "fdd_omp", "surface_shape": (3, 3)}}}, "N = 4"),
        ({"protocol": [SMALL, SMALL]}, "none twice"),
        ({"protocol": []}, "one or more dicts"),
        ({"channels": {"direct_db": [None, 0]}}, "only some points"),
        ({"rates": {"coherence_slots": [100, 0]}}, "coherence_slots"),
    ],
)
def test_bad_settings_are_named_before_any_work(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_an_experiment_file_passes_the_shape(tmp_path):
    (tmp_path / "short.toml").write_text("""
n_runs = 2
n_jobs = 1
channels = { model = "geometric", n_paths = 2, k_factor_db = 15 }
estimators = { loop = { method = "ml", surface_shape = [6, 6] } }

[[protocol]]
n_bs = 4
n_ut = 1
n_ris = 36
n_blocks = 40
patterns = "anchored"
""")
    assert main(["sweep", str(tmp_path / "short.toml"), "--out", str(tmp_path / "out")]) == 0
    assert db(host(tr.load_study(tmp_path / "out").nmse[..., 4:]).mean()) < -10


def test_a_study_of_format_4_opens():
    study = tr.load_study(DATA / "format_4" / "study")
    rows = study.select(quantity="cascade_d", estimator="fdd_ls_krf")
    assert [row["k_factor_db"] for row in rows] == [0, 20]
    assert all(abs(row["mean_db"] - row["bound_mean_db"]) < 3 for row in rows)
