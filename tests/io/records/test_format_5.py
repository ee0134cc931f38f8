"""Files of format 5: the samples that every release must open."""

import json
import shutil

import numpy as np
import pytest
from helpers import DATA, db
from scipy.io import loadmat

import tucker_ris as tr

FOLDER = DATA / "format_5"
SUFFIXES = pytest.mark.parametrize("suffix", [".npz", ".mat"])


def test_the_samples_have_version_5():
    versions = {loadmat(path)["tucker_ris_format_version"].item() for path in FOLDER.glob("*.mat")}
    assert (
        versions == {json.loads((FOLDER / "study/study.json").read_text())["format_version"]} == {5}
    )


@SUFFIXES
def test_a_moving_estimate_keeps_its_path_and_a_tracked_one_goes_on(suffix):
    walk = tr.rayleigh_channels(3, 2, 4, speed=1.5, random_state=0)
    np.testing.assert_allclose(
        tr.load_capture(FOLDER / f"capture{suffix}").times, np.linspace(0, 0.01, 32)
    )
    moving = tr.load_estimate(FOLDER / f"moving_estimate{suffix}")
    assert (moving.converged, moving.has_motion) == (True, True)
    assert db(tr.nmse(walk.at_time(0.003), moving.at_time(0.003))["cascade_u"]) < -25

    protocol = tr.design_protocol(3, 2, 4, 3, 8, 2, patterns="random_phase", random_state=2)
    frame = tr.simulate(walk, protocol, 30, 2, times=np.linspace(0.013, 0.014, 8))
    result = tr.track(tr.load_estimate(FOLDER / f"tracked_estimate{suffix}"), frame)
    assert result.converged
    assert db(tr.nmse(walk.at_time(0.014), result)["cascade_u"]) < -20


@SUFFIXES
def test_aims_learnt_states_and_wavefronts_are_kept(suffix):
    fit = tr.load_estimate(FOLDER / f"one_way_estimate{suffix}")
    stored, again = (
        tr.load_beams(FOLDER / f"aimed_beams{suffix}"),
        tr.beamform_one_way(fit, serve=[0], avoid=[1]),
    )
    assert (list(stored.serve), list(stored.avoid)) == ([0], [1])
    np.testing.assert_array_equal(stored.ris, again.ris)
    np.testing.assert_allclose(stored.gain_db, again.gain_db, atol=0.5)

    learnt = tr.load_estimate(FOLDER / f"states_estimate{suffix}")
    same = learnt.predict(np.arange(4)[:, None] + np.zeros(8, int)).ravel()
    np.testing.assert_allclose(
        (same - same[0]) / (same[3] - same[0]), [0, (1 - 1j) / 2, (1 + 1j) / 2, 1], atol=0.02
    )

    powers = tr.load_estimate(FOLDER / f"power_estimate{suffix}")
    direction = tr.find_paths(powers, (8, 8)).direction[0]
    np.testing.assert_allclose(abs(direction), np.array([0.7, 1.1]) / np.pi, atol=0.01)


def test_the_study_opens_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr("tucker_ris.experiments._sweep.can_plot", lambda: False)
    stored = tr.load_study(FOLDER / "study")
    rows = stored.select(estimator="FDD", quantity="net_rate_d")
    assert [(x["power_dbm"], x["n_blocks"], x["training_slots"]) for x in rows] == [
        (10, 5, 42),
        (20, 5, 42),
    ]
    grown = tr.sweep(
        {"Ours": "ml", "FDD": {"method": "fdd_ls", "protocol": {"n_blocks": 5}}},
        protocol={"n_bs": 3, "n_ut": 2, "n_ris": 4, "n_slots": 3, "n_blocks": 16, "n_codes": 2},
        channels={"model": "rayleigh", "path_loss_db": 50, "speed": 1.0},
        budget=tr.LinkBudget(),
        power_dbm=[10, 20, 30],
        slot_seconds=1e-6,
        rates={"coherence_slots": 1000},
        n_runs=2,
        n_jobs=1,
        progress=False,
        out=shutil.copytree(FOLDER / "study", tmp_path / "study"),
    )
    np.testing.assert_array_equal(grown.seconds[:2], stored.seconds)
