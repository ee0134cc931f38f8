"""A study's folder: growing, changed estimators, and earlier formats."""

import csv
import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, assert_close
from studies import SMALL, assert_same, run

import tucker_ris as tr
from tucker_ris.experiments._fingerprint import fingerprint

AMPLE = SMALL | {"n_blocks": 64}  # Its fits need no restarts, which would take most of the time.


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """These tests write dozens of folders, and a folder's figures take seconds."""
    monkeypatch.setattr("tucker_ris.experiments._sweep.can_plot", lambda: False)


def test_folder_holds_the_study_and_refuses_another(tmp_path):
    study = run(out=tmp_path, seed=3)
    stored = json.loads((tmp_path / "study.json").read_text())
    assert (stored["format_version"], stored["package_version"]) == (4, tr.__version__)
    assert stored["configuration"]["seed"] == 3
    with (tmp_path / "results.csv").open() as stream:
        assert [float(row["mean_db"]) for row in csv.DictReader(stream)] == [
            r["mean_db"] for r in study.table
        ]
    assert_same(tr.load_study(tmp_path), study, 0)
    assert_same(run(out=tmp_path, seed=3, chunk_size=1), study, 0)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for change in (
        {"seed": 4},
        {"uplink_offset_db": 3},
        {"channels": "rician"},
        {"alignment": "reference"},
    ):
        with pytest.raises(
            ValueError, match=f"different study: it differs in {next(iter(change))}"
        ):
            run(out=tmp_path, **{"seed": 3} | change)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    (tmp_path / "study.json").write_text(json.dumps(stored | {"format_version": 6}))
    with pytest.raises(ValueError, match="Upgrade"):
        tr.load_study(tmp_path)
    (tmp_path / "study.json").unlink()
    with pytest.raises(ValueError, match="belongs to no study"):
        run(out=tmp_path)


def counting(seen):
    def mine(received, protocol):
        seen.append(len(received))
        return tr.estimate(received, protocol)

    return mine


def test_a_study_grows_by_what_is_missing_and_equals_a_fresh_one(tmp_path):
    seen, options = [], {"out": tmp_path, "chunk_size": 2}
    run([counting(seen)], snr_db=20, protocol=AMPLE, n_runs=5, bound=False, **options)
    grown = {"protocol": SMALL | {"n_blocks": [80, 64]}, "n_runs": 8}
    seen.clear()
    study = run(["fdd_ls", counting(seen)], **grown, **options)
    assert sum(seen) == 2 + (4 * 8 - 5)  # One chunk is repeated, to check the function.
    assert_same(study, run(["fdd_ls", "ml"], **grown))
    assert_same(tr.load_study(tmp_path), study, 0)

    assert run("fdd_ls", protocol=AMPLE, n_runs=3, **options).nmse.shape[:3] == (2, 3, 1)
    seen.clear()
    assert_same(run(["fdd_ls", counting(seen)], **grown, **options), study, 0)
    assert sum(seen) == 4 * 2  # The smaller study lost nothing.


SETTINGS = {"method": "ml"}
LIMIT = 1e9


def helper(received, protocol):
    return tr.estimate(received, protocol, SETTINGS["method"])


def edited(received, protocol):
    return helper(received if abs(received).max() < LIMIT else received.conj(), protocol)


@pytest.mark.parametrize("change", ["table", "helper", "constant that no stored run shows"])
def test_a_changed_estimator_is_computed_again_alone(tmp_path, monkeypatch, change):
    study = {"snr_db": 20, "n_runs": 3, "protocol": AMPLE}
    seen, options = [], {"out": tmp_path, "chunk_size": 2} | study
    estimators = [edited, counting(seen)]
    before = run(estimators, **options)
    assert_same(run(estimators, **options), before, 0)
    if change == "table":
        monkeypatch.setitem(SETTINGS, "method", "tals")
    elif change == "helper":
        monkeypatch.setitem(globals(), "helper", partial(tr.estimate, method="tals"))
    else:
        monkeypatch.setitem(globals(), "LIMIT", 1e8)
    seen.clear()
    with pytest.warns(UserWarning, match="Computing 'edited' again.*earlier.1"):
        after = run(estimators, **options)
    assert seen == [2]
    assert_same(after, run(estimators, **study))
    assert_same(tr.load_study(tmp_path / "earlier" / "1"), before, 0)
    assert_same(run(estimators, **options), after, 0)


def test_a_study_that_failed_at_once_does_not_lock_its_folder(tmp_path):
    with pytest.raises(ValueError, match="must return a Channels"):
        run(lambda received, protocol: None, out=tmp_path, seed=1)
    assert_same(run(out=tmp_path), run())


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.filterwarnings("ignore:Computing 'ml' again")
def test_a_folder_of_format_version_1_grows(tmp_path, finished):
    out = shutil.copytree(DATA / "format_1" / "study", tmp_path / "study")
    old = tr.load_study(out)
    if not finished:
        (out / "runs.npz").unlink()
        (out / "checkpoints").mkdir()
        arrays = {name: getattr(old, name)[1] for name in ("nmse", "bound", "converged")}
        np.savez(out / "checkpoints" / "1_0.npz", **arrays)
    study = run(n_runs=3, out=out)
    assert_same(study, run(n_runs=3), 1e-5)
    np.testing.assert_array_equal(study.nmse[1, :2, 1], old.nmse[1, :, 1])


def test_a_study_of_format_version_1_opens():
    study = tr.load_study(DATA / "format_1" / "study")
    with (DATA / "format_1" / "study" / "results.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert [r["mean_db"] for r in study.table] == pytest.approx([float(r["mean_db"]) for r in rows])
    assert_close(run(n_runs=2).bound, study.bound, 1e-6)  # The seed still means the same.


def test_a_table_that_another_program_holds_does_not_fail_the_study(tmp_path, monkeypatch):
    def replace(self, target, original=Path.replace):
        if target.name == "results.csv":
            raise PermissionError(13, "in use")
        return original(self, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.warns(UserWarning, match=r"Cannot replace .*results.csv"):
        study = run("fdd_ls", out=tmp_path)
    assert_same(tr.load_study(tmp_path), study, 0)


def test_a_fingerprint_follows_an_arrays_values_and_not_its_pickle():
    def reading(weights):
        return lambda received, protocol: received * weights

    x = np.arange(6.0).reshape(2, 3)
    same, other = (np.asfortranarray(x), x.astype(">f8")), x + 1
    assert (
        {fingerprint(reading(y)) for y in same}
        == {fingerprint(reading(x))}
        != {fingerprint(reading(other))}
    )
