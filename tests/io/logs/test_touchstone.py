"""Folders of Touchstone files, written here from the format's definition."""

import pickle
import sys

import numpy as np
import pytest
from helpers import assert_close, cn
from log_questions import answers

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
        (lambda x: x.unlink(), "10 sweeps, and .* has 11 patterns, but .* gap"),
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


S11, S21, S12, S22 = "0.1 0", "0.2 0.5", "0.3 -0.5", "0.4 0"
VERSION_2 = "[Version] 2.0\n# Hz S RI\n[Number of Ports] 2\n[Number of Frequencies] 2\n"
Z = np.array([[2, 0.5], [0.7 + 1j, 3]])  # Divided by the reference.


def rows(*numbers):
    return "".join(f"{f} {' '.join(numbers)}\n" for f in (1, 2))


def two_port(matrix):
    return rows(*(f"{x.real} {x.imag}" for x in matrix.T.ravel()))


def read_two(folder, text, suffix="s2p", **options):
    for k in (1, 2):
        (folder / f"{k}.{suffix}").write_text(text)
    return tr.load_one_way_capture(folder, patterns=PATTERNS[:2], **options)


FORMS = {
    "a comment about impedance": "! Port Impedance is 50 ohm\n! Gamma ok\n# Hz S RI R 50\n"
    + rows(S11, S21, S12, S22),
    "options in another order": "# RI R 75 S Hz\n# GHz MA\n" + rows(S11, S21, S12, S22, "! ok"),
    "a comment after the order": VERSION_2
    + "[Two-Port Data Order] 12_21 ! not 21_12\n[Network Data]\n"
    + rows(S11, S12, S21, S22),
    **{
        f"{half} {order}": VERSION_2
        + f"[Two-Port Data Order] {order}\n[Matrix Format] {half}\n[Network Data]\n"
        + rows(S11, S21, S22)
        for half in ("Upper", "Lower")
        for order in ("21_12", "12_21")
    },
    "all of version 2": VERSION_2
    + "[Two-Port Data Order] 21_12\n[Reference]\n50\n75\n[Begin Information]\n1 2\n"
    + "[End Information]\n[Network Data]\n"
    + rows(S11, S21, "\n", S12, S22)
    + "[Noise Data]\n1 2 3 4 5\n[End]\n",
}


@pytest.mark.parametrize("name", FORMS)
def test_a_form_that_the_specification_allows(tmp_path, name):
    capture = read_two(tmp_path, FORMS[name])
    assert_close(capture.received, np.full((2, 1, 1, 2), 0.2 + 0.5j))
    assert capture.frequencies.tolist() == [1, 2]


@pytest.mark.parametrize(("kind", "matrix"), [("Z", Z), ("Y", np.linalg.inv(Z))])
def test_impedances_and_admittances_become_s_parameters(tmp_path, kind, matrix):
    capture = read_two(tmp_path, f"# Hz {kind} RI R 50\n" + two_port(matrix))
    expected = (Z - np.eye(2)) @ np.linalg.inv(Z + np.eye(2))
    assert_close(capture.received[0, 0, 0, 0], expected[1, 0])


def test_three_ports_run_row_by_row(tmp_path):
    text = "# Hz RI\n" + rows("11 0 12 0 13 0\n21 0 22 0 23 0\n31 0 32 0 33 0")
    assert read_two(tmp_path, text, "s3p", names={"received": "S31"}).received.flat[0] == 31


@pytest.mark.parametrize(("suffix", "doubt"), [("s2p", "three columns"), ("s1p", "so no S21")])
def test_one_parameter_keeps_all_its_frequencies(tmp_path, suffix, doubt):
    tr.save_patterns(tmp_path / "patterns.csv", PATTERNS[:2])
    for k in (1, 2):
        (tmp_path / f"{k}.{suffix}").write_text(
            "# RI\n" + "".join(f"{f} {k} 0\n" for f in range(6))
        )
    (capture,) = answers(f"'{tmp_path}'", doubt).values()
    assert_close(capture.received[:, 0, 0], np.tile([1, 2], (6, 1)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# RI\n" + 9 * rows(S11, S21), "line 3 does not fit rows of 9"),
        ("# RI volts\n" + rows(S11, S21, S12, S22), "option line has 'volts'"),
        (VERSION_2 + f"[Network Data]\n1 {S11} {S21} {S12} {S22}\n", "states 2 rows"),
    ],
)
def test_rows_that_do_not_fit_are_refused(tmp_path, text, cause):
    with pytest.raises(tr.FileFormatError, match=cause):
        read_two(tmp_path, text)
