"""Files with direct paths, lost blocks and beams."""

import dataclasses

import numpy as np
import pytest
import scipy.io
from helpers import DATA, MATRICES, SIGNALS, assert_close, cn, host

import tucker_ris as tr

SUFFIXES = pytest.mark.parametrize("suffix", ["npz", "mat"])


def version(path):
    arrays = scipy.io.loadmat(path) if path.suffix == ".mat" else dict(np.load(path))
    return arrays["tucker_ris_format_version"].item()


def assert_same_record(found, saved):
    for name, x in vars(saved).items():
        y = getattr(found, name)
        if dataclasses.is_dataclass(x):
            assert_same_record(y, x)
        elif x is None or isinstance(x, str | bool):
            assert y == x, name
        else:
            for one, two in zip(x, y, strict=True) if isinstance(x, tuple) else [(x, y)]:
                np.testing.assert_array_equal(host(two), host(one), name, strict=True)


@SUFFIXES
@pytest.mark.parametrize(("batch", "L"), [((), 2), ((2,), 1), ((1, 2), 2)])
def test_a_real_link_survives_its_files(backend, tmp_path, suffix, batch, L):
    channels = tr.rayleigh_channels(3, L, 4, batch, random_state=0, direct_db=0)
    protocol = tr.design_protocol(3, L, 4, n_blocks=24, direct=True)
    capture = tr.simulate(channels, protocol, 30, 0, hardware=tr.Hardware(2, 10))
    capture = dataclasses.replace(capture, valid_blocks=np.arange(24) != 5)
    result = tr.estimate(capture.received, protocol, valid_blocks=capture.valid_blocks)
    result = tr.calibrate(result, tr.simulate_sounding(channels))
    beams = tr.beamform(result, (1, 1), multiuser=True, weights=[2, 1][:L])
    records = {"capture": capture, "channels": channels, "estimate": result, "beams": beams}
    for kind, record in records.items():
        getattr(tr, f"save_{kind}")(path := tmp_path / f"{kind}.{suffix}", record)
        assert_same_record(getattr(tr, f"load_{kind}")(path), record)
        assert version(path) == 2


def test_only_what_an_earlier_release_would_drop_needs_version_2(tmp_path):
    channels, protocol = tr.rayleigh_channels(random_state=0), tr.design_protocol()
    capture, path = tr.simulate(channels, protocol, 20, 0), tmp_path / "file.npz"
    for save, record, expected in [
        (tr.save_capture, capture, 1),
        (tr.save_channels, channels, 1),
        (tr.save_estimate, tr.estimate(capture.received, protocol), 1),
        (tr.save_estimate, tr.estimate(capture.received, protocol, block_phase=True), 2),
    ]:
        save(path, record)
        assert version(path) == expected


@SUFFIXES
def test_files_of_format_version_2_open(suffix):
    capture, channels, result, beams = (
        getattr(tr, f"load_{kind}")(DATA / "format_2" / f"{kind}.{suffix}")
        for kind in ("capture", "channels", "estimate", "beams")
    )
    assert np.argwhere(~capture.valid_blocks).tolist() == [[0, 5], [1, 5]]
    assert result.calibrated
    assert result.has_block_phase.all()
    assert tr.nmse(channels, result)["D_u"].max() < 1e-2
    assert beams.weights.tolist() == [2, 1]
    assert tr.achievable_rate(channels, beams, (1, 1))["downlink"].min() > 4


def test_a_study_of_format_version_2_opens():
    study = tr.load_study(DATA / "format_2" / "study")
    assert study.select(quantity="D_d", estimator="ml")[0]["mean_db"] < -20
    assert study.select(quantity="net_rate_u", estimator="ml")[0]["mean"] > 3


@pytest.mark.parametrize("flags", [None, "row", "column", "logical", "numbers"])
def test_lost_blocks_as_matlab_users_mark_them(tmp_path, flags):
    capture = tr.simulate(tr.rayleigh_channels(3, 2, 4), tr.design_protocol(3, 2, 4))
    valid = np.arange(16) % 5 != 2
    arrays = {name: getattr(capture.protocol, name) for name in SIGNALS}
    arrays["received"] = np.where(valid[:, None], capture.received, np.nan)
    forms = {"row": 1.0 * valid[None], "column": 1.0 * valid[:, None], "logical": valid}
    forms["numbers"] = np.flatnonzero(valid) + 1
    scipy.io.savemat(tmp_path / "c.mat", arrays | ({"valid_blocks": forms[flags]} if flags else {}))
    if flags == "numbers":
        with pytest.raises(tr.FileFormatError, match="not their numbers"):
            tr.load_capture(tmp_path / "c.mat")
    else:
        assert tr.load_capture(tmp_path / "c.mat").valid_blocks.tolist() == valid.tolist()


def test_direct_paths_in_other_layouts():
    rng = np.random.default_rng(0)
    H, G, D = cn(rng, 4, 6), cn(rng, 3, 2, 6), cn(rng, 3, 2, 4)
    names = {"H": "H", "G": "G", "D": "Hd"}
    found = tr.load_channels({"H": H, "G": G, "Hd": D}, names=names, axes={"G": "ULN", "D": "ULM"})
    assert_close(found.D_u, D.reshape(6, 4).T)
    arrays = dict(zip(MATRICES, (H, G[0]) * 2, strict=True))
    assert not tr.load_channels(arrays | {"D_d": np.zeros((0, 0))}).has_direct
    with pytest.raises(tr.FileFormatError, match='"D": "LM"'):
        tr.load_channels(arrays | {"D_d": D[0]})
