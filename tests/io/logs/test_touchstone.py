"""Folders of Touchstone files, written here from the format's definition."""

import pickle
import sys

import numpy as np
import pytest
from helpers import assert_close, cn

import tucker_ris as tr

pytest.importorskip("skrf")

K = 11
PATTERNS = tr.design_patterns(4, K)
SWEEPS = 1e-3 * cn(np.random.default_rng(0), K, 6, 4)  # S11, S21, S12 and S22, as a file has them.
GIGAHERTZ = [5.0, 5.1, 5.2, 5.3, 5.4, 5.5]
PAIRS = {
    "RI": lambda x: (x.real, x.imag),
    "MA": lambda x: (abs(x), np.angle(x, deg=True)),
    "DB": lambda x: (20 * np.log10(abs(x)), np.angle(x, deg=True)),
}


def write(folder, form="RI", frequencies=GIGAHERTZ, suffix="s2p", tail=""):
    for k, sweep in enumerate(SWEEPS):
        rows = np.c_[frequencies, np.stack(PAIRS[form](sweep), -1).reshape(6, 8)]
        lines = [" ".join(map(str, row)) for row in rows]
        text = "\n".join(["! 25 °C", f"# GHz S {form} R 50", *lines, tail])
        (folder / f"state_{k}.{suffix}").write_bytes(text.encode("cp1252"))
    tr.save_patterns(folder / "patterns.csv", PATTERNS)
    return folder


@pytest.mark.parametrize(("form", "suffix"), [("RI", "s2p"), ("MA", "S2P"), ("DB", "s2p")])
def test_files_are_read_in_natural_order(tmp_path, form, suffix):
    capture = tr.load_one_way_capture(write(tmp_path, form, suffix=suffix))
    assert_close(capture.received[:, 0, 0], SWEEPS[..., 1].T)
    assert_close(capture.frequencies, 1e9 * np.array(GIGAHERTZ))
    assert (capture.patterns == PATTERNS).all()
    other = tr.load_one_way_capture(tmp_path, names={"received": "s12"}, patterns=1 - PATTERNS)
    assert_close(other.received[:, 0, 0], SWEEPS[..., 2].T)
    assert (other.patterns != PATTERNS).all()


@pytest.mark.parametrize(
    ("frequencies", "kept"),
    [
        ([5.0, 5.1, 5.2, 5.2, 5.3, 5.4], [0, 1, 2, 4, 5]),
        ([5, 5.2, 5.4, 5.2, 5.3, 6], [0, 1, 4, 2, 5]),
    ],
)
def test_segments_may_meet_or_overlap(tmp_path, capsys, frequencies, kept):
    write(tmp_path, frequencies=frequencies, tail="5.0 0.7 0.6 69 0.4\n")  # And noise data.
    capture = tr.load_one_way_capture(tmp_path, verbose=True)
    assert_close(capture.received[:, 0, 0], SWEEPS[:, kept, 1].T)
    assert "1 repeated frequency" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.unlink(), "10 Touchstone files, but .* has 11 patterns"),
        (lambda x: x.write_bytes(x.read_bytes()[:-60]), r"state_3\.s2p is cut off"),
        (lambda x: x.write_bytes(x.read_bytes().replace(b"GHz", b"MHz")), "not the 6 of state_0"),
        (lambda x: x.write_bytes(b""), r"state_3\.s2p"),
        (lambda x: x.write_bytes(pickle.dumps(SWEEPS)), r"state_3\.s2p"),
        (lambda x: x.with_name("patterns.csv").unlink(), "lack patterns.*--patterns"),
    ],
)
def test_a_bad_folder_names_its_file(tmp_path, change, message):
    change(write(tmp_path) / "state_3.s2p")
    with pytest.raises(tr.FileFormatError, match=message):
        tr.load_one_way_capture(tmp_path)


def test_a_parameter_that_the_files_lack(tmp_path):
    with pytest.raises(tr.FileFormatError, match="so no S31"):
        tr.load_one_way_capture(write(tmp_path), names={"received": "S31"})


def test_a_missing_package_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    with pytest.raises(ImportError, match=r"tucker-ris\[touchstone\]"):
        tr.load_one_way_capture(write(tmp_path))
