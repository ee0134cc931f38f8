"""``paths``: from an estimate's file to a table and a map."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from helpers import cn
from path_links import wave

import tucker_ris as tr
from tucker_ris.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The source is at an azimuth of -30 degrees, and the receiver at 20."""
    monkeypatch.chdir(tmp_path)
    patterns = tr.design_patterns(24, 60)
    clean = patterns @ wave((4, 6), (np.sin(np.radians(20)) - 0.5, 0))
    received = clean + 1e-3 * cn(np.random.default_rng(0), 1, 1, 60)
    tr.save_estimate("fit.npz", tr.estimate_one_way(received, patterns))

    def command(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr()
        printed = capsys.readouterr()
        return printed.err if status == 2 else printed.out

    return command


def test_the_table_is_printed_written_and_drawn(run):
    line = "paths fit.npz --surface-shape 4x6 --out paths.csv"
    assert "sum of both hops" in run(line)
    assert " 20.0 " in run(f"{line} --source -0.5 0")
    run(f"{line} --source-deg -30 0 --plot map.png")
    table = np.genfromtxt("paths.csv", delimiter=",", names=True)
    assert (table["azimuth_deg"], table["elevation_deg"]) == pytest.approx((20, 0), abs=0.02)
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def test_bad_requests_lose_nothing(run):
    Path("log.csv").write_text("pattern,dbm\n01,-50\n")
    assert "--surface-shape" in run("paths fit.npz", 2)
    assert "holds no estimate" in run("paths log.csv", 2)
    assert "--force" in run("paths fit.npz --surface-shape 4x6 --out log.csv", 2)
    assert "must end in .csv" in run("paths fit.npz --surface-shape 4x6 --out a.npz", 2)
    assert "direction cosines" in run("paths fit.npz --surface-shape 4x6 --source -30 0", 2)
    assert "-90 to 90" in run("paths fit.npz --surface-shape 4x6 --source-deg 120 0", 2)
    assert Path("log.csv").read_text() == "pattern,dbm\n01,-50\n"
