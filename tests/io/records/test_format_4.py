"""Files of format 4: the samples that every release must open, and the records that they hold."""

import numpy as np
import pytest
from helpers import DATA, assert_close, host
from scipy.io import loadmat

import tucker_ris as tr

FOLDER = DATA / "format_4"
SUFFIXES = pytest.mark.parametrize("suffix", [".npz", ".mat"])


@SUFFIXES
@pytest.mark.parametrize("kind", ["one_way", "power"])
def test_the_samples_open_and_give_their_setting(tmp_path, suffix, kind):
    paths = [FOLDER / f"{kind}_{part}{suffix}" for part in ("capture", "estimate", "beams")]
    capture = tr.load_one_way_capture(paths[0], patterns=FOLDER / f"patterns{suffix}")
    fit, beams = tr.load_estimate(paths[1]), tr.load_beams(paths[2])
    assert (fit.converged, fit.surface_shape) == (True, (2, 4))
    assert np.flatnonzero(~fit.valid_blocks).tolist() == [7]
    estimator = tr.estimate_one_way if kind == "one_way" else tr.estimate_from_power
    again = estimator(capture).predict_dbm(capture.patterns)
    assert abs(fit.predict_dbm(capture.patterns) - again).max() < 0.5
    assert tr.beamform_one_way(fit).gain_db == pytest.approx(beams.gain_db, abs=0.1)
    from_capture = tr.beamform_one_way(estimator(tr.load_one_way_capture(paths[0])))
    for design in (beams, tr.beamform_one_way(fit), from_capture):
        tr.save_beams(tmp_path / "setting.csv", design)
        assert (tmp_path / "setting.csv").read_text() == (
            FOLDER / f"{kind}_setting.csv"
        ).read_text()


@SUFFIXES
def test_the_sample_keeps_a_real_radios_terms(suffix):
    fit = tr.load_estimate(FOLDER / f"one_way_estimate{suffix}")
    assert np.flatnonzero(~fit.valid_subcarriers).tolist() == [6]
    assert np.std(fit.block_delay[fit.valid_blocks]) == pytest.approx(30e-9, rel=0.2)
    assert np.std(20 * np.log10(fit.block_gain[fit.valid_blocks])) == pytest.approx(2, rel=0.2)


def test_the_samples_have_version_4():
    versions = {loadmat(path)["tucker_ris_format_version"].item() for path in FOLDER.glob("*.mat")}
    assert versions == {4}


@SUFFIXES
@pytest.mark.parametrize("batch", [(), (1,), (2, 1)])
def test_fits_of_powers_come_back_whole(precision, tmp_path, suffix, batch):
    with tr.config_context("numpy"):
        sample = tr.load_one_way_capture(FOLDER / "power_capture.npz")
    powers = tr.to_backend(np.broadcast_to(sample.power_dbm, (*batch, 96)))
    capture = tr.PowerCapture(powers, tr.to_backend(sample.patterns))
    tr.save_capture(path := tmp_path / f"x{suffix}", capture)
    np.testing.assert_array_equal(
        host(tr.load_one_way_capture(path).power_dbm), host(powers), strict=True
    )
    tr.save_estimate(path, fit := tr.estimate_from_power(capture))
    loaded = tr.load_estimate(path)
    for name, x in vars(fit).items():
        np.testing.assert_array_equal(host(getattr(loaded, name)), host(x), name, strict=True)
    assert_close(loaded.predict_dbm(capture.patterns), fit.predict_dbm(capture.patterns), 0)


@SUFFIXES
def test_the_sample_of_short_training_in_the_closed_loop(suffix):
    result = tr.load_estimate(FOLDER / f"estimate{suffix}")
    assert (result.converged, result.surface_shape) == (True, (4, 4))
    error = tr.nmse(tr.load_channels(DATA / "cdl_d_los.npz")[0], result)["cascade_u"]
    assert error < 0.03
    assert tr.expected_nmse(result)["cascade_u"] == pytest.approx(1.297e-3, rel=1e-3)  # As saved.
