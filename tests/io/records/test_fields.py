"""Results are stored from their fields, whatever those are."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pytest
import scipy.io

import tucker_ris as tr
from tucker_ris.io.containers.container import open_container, write_container
from tucker_ris.io.records.fields import read_record, record_arrays

SUFFIXES = pytest.mark.parametrize("suffix", [".npz", ".mat"])


class Inner(NamedTuple):
    level: object
    absent: object = None


@dataclasses.dataclass(frozen=True)
class Result:
    flags: object
    counts: object
    noise_variance: object
    pair: object
    inner: Inner | None
    by_name: dict
    shape: tuple
    words: tuple
    frequencies: object
    nothing: object = 3
    later: int = 7


def result():
    return Result(
        flags=np.array([[[True]], [[False]]]),
        counts=np.array(3, np.int16),
        noise_variance=np.array([1e-60]),
        pair=(np.full(2, 1e-50), np.zeros(2)),
        inner=Inner(np.array([[1 + 2j]])),
        by_name={"a": np.arange(3.0), "b": 2.5},
        shape=(np.int64(2), 8),
        words=("=é", ""),
        frequencies="unknown",
        nothing=None,
    )


def through(path, record, kind=Result):
    write_container(path, record_arrays(record), 4)
    with open_container(path, "1M") as file:
        return read_record(file, (kind,))


@SUFFIXES
def test_every_kind_of_field_comes_back(tmp_path, suffix):
    saved = result()
    loaded = through(tmp_path / f"x{suffix}", saved)
    np.testing.assert_equal(vars(loaded), vars(saved))
    assert type(loaded.inner) is Inner
    for name in ("flags", "counts", "noise_variance"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(saved, name), strict=True)


def test_small_powers_stay_in_double_precision(tmp_path):
    with tr.config_context(precision="single"):
        loaded = through(tmp_path / "x.npz", result())
    assert loaded.by_name["a"].dtype == np.float32
    assert (loaded.noise_variance[0], loaded.pair[0][0]) == (1e-60, 1e-50)


def test_a_class_may_gain_and_lose_fields(tmp_path):
    changed = dataclasses.make_dataclass("Result", [("counts", object), ("new", int, 5)])
    assert vars(through(tmp_path / "x.npz", result(), changed)) == {"counts": 3, "new": 5}


def test_matlab_finds_each_field_under_its_name(tmp_path):
    through(tmp_path / "x.mat", result())
    stored = scipy.io.loadmat(tmp_path / "x.mat", squeeze_me=True)
    assert (stored["inner_level"], stored["shape"].tolist()) == (1 + 2j, [2, 8])
    assert "frequencies" not in stored


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"status": None}, "it lacks status"),
        ({"ris": np.ones(3)}, r"ris must have shape \(4,\)"),
        ({"tucker_ris_fields": "{"}, "tucker_ris_fields is damaged"),
        ({"tucker_ris_fields": '{"record": "OneWayBeams", "fields": {}}'}, "do not match"),
    ],
)
def test_an_edited_file_gets_a_message(tmp_path, change, message):
    beams = tr.OneWayBeams(np.ones(4), np.ones((1, 1)), np.array(1.0), np.array(0), np.array(1))
    tr.save_beams(tmp_path / "x.npz", beams)
    with np.load(tmp_path / "x.npz") as stored:
        arrays = {name: x for name, x in (dict(stored) | change).items() if x is not None}
    np.savez(tmp_path / "x.npz", **arrays)
    with pytest.raises(tr.FileFormatError, match=message):
        tr.load_beams(tmp_path / "x.npz")


def test_the_size_limit_counts_all_fields_together(tmp_path):
    tr.save_beams(tmp_path / "x.npz", tr.Beams(*np.ones((2, 4000)), np.eye(2), np.eye(2)))
    with pytest.raises(tr.FileFormatError, match="over the size limit"):
        tr.load_beams(tmp_path / "x.npz", max_bytes=100_000)
