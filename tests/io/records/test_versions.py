"""A file is of version 5 only if it uses something that version 4 lacks."""

from dataclasses import replace

import numpy as np
import pytest

import tucker_ris as tr

TIMES = np.linspace(0, 1e-3, 24)
PATTERNS = tr.design_patterns(4, 24)


def version(tmp_path, save, record):
    save(tmp_path / "file.npz", record)
    with np.load(tmp_path / "file.npz") as file:
        return int(file["tucker_ris_format_version"])


@pytest.fixture(scope="module")
def link():
    return tr.rayleigh_channels(3, 2, 4, random_state=0), tr.design_protocol(3, 2, 4, 3, 24, 2)


def test_captures(tmp_path, link):
    closed, one_way = tr.simulate(*link, 20, 0), tr.simulate_one_way(link[0], PATTERNS, 20, 0)
    captures = closed, one_way, replace(closed, times=TIMES), replace(one_way, times=TIMES)
    assert [version(tmp_path, tr.save_capture, x) for x in captures] == [1, 3, 5, 5]


def test_closed_loop_estimates(tmp_path, link):
    capture = tr.simulate(*link, 20, 0)
    still = tr.estimate(capture)
    assert version(tmp_path, tr.save_estimate, still) == 1
    for result in (
        replace(still, times=TIMES),
        replace(still, status=still.status + tr.Status.MOTION),
        tr.estimate(capture, motion=True),
        tr.track(still, capture, times=TIMES),
    ):
        assert version(tmp_path, tr.save_estimate, result) == 5


def test_a_one_way_estimate_always_keeps_its_patterns(tmp_path, link):
    fit = tr.estimate_one_way(tr.simulate_one_way(link[0], PATTERNS, 20, 0))
    assert version(tmp_path, tr.save_estimate, fit) == 5


def test_beams(tmp_path, link):
    assert version(tmp_path, tr.save_beams, tr.beamform(link[0], (1, 1))) == 2
