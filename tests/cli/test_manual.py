"""The manual's commands and recipes for a bench, run as they are printed."""

import re
import runpy
import shlex
import shutil
import struct
import textwrap
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, db
from one_way_links import SPACING, link

import tucker_ris as tr
from tucker_ris.cli import main

DOCS = Path(__file__).parents[2] / "docs"
FIGURE = re.compile(r"(?<![\w.])[-+]?\d+\.\d+|0x\w+")


@pytest.fixture(autouse=True)
def in_a_copy_of_the_clone(tmp_path, monkeypatch):
    (tmp_path / "docs").mkdir()
    shutil.copy(DOCS / "sample_log.csv", tmp_path / "docs")
    shutil.copytree(DATA / "format_2", tmp_path / "tests" / "data" / "format_2")
    monkeypatch.chdir(tmp_path)


def blocks(page, language, containing):
    text = (DOCS / page).read_text("utf-8")
    found = re.findall(rf"code-block:: {language}\n\n((?:   .*\n|\n)+)", text)
    return [textwrap.dedent(block) for block in found if containing in block]


def replay(block, capsys):
    """Run a block's commands. They must print its words, and its figures to within rounding."""
    for session in block.split("$ tucker-ris ")[1:]:
        command, _, shown = session.strip().partition("\n")
        assert main(shlex.split(command)) == 0
        printed = capsys.readouterr().out
        assert FIGURE.sub("#", printed).split() == FIGURE.sub("#", shown).split()
        ours, its = (
            [float(x) for x in FIGURE.findall(t) if "x" not in x] for t in (printed, shown)
        )
        assert ours == pytest.approx(its, abs=0.21)


def test_three_commands_take_the_sample_log_to_its_setting(capsys):
    steps = blocks("quickstart.rst", "console", "$ tucker-ris")[:3]
    assert [step.split()[2] for step in steps] == ["patterns", "estimate", "beamform"]
    for step in steps:
        replay(step, capsys)
    logged = [row.split(",")[0] for row in Path("docs/sample_log.csv").read_text().split()]
    assert Path("patterns.csv").read_text().split() == logged
    truth = runpy.run_path(DATA / "make_sample_log.py")
    assert np.flatnonzero(tr.load_estimate("fit.npz").dead_elements).tolist() == [truth["STUCK"]]
    setting = np.unpackbits(bytearray.fromhex(Path("setting.csv").read_text().split()[1][2:]))
    turns = np.exp(2j * np.pi * np.arange(360) / 360)[:, None]
    best = truth["power_dbm"](1 * ((turns * truth["CASCADE"]).real < 0)).max()
    achieved = truth["power_dbm"](setting.astype(int))
    assert achieved > best - 0.1
    mean = db(np.mean(10 ** (truth["power_dbm"](tr.design_patterns(64)) / 10)))
    assert float(re.search(r"Gain: +(\S+)", steps[2])[1]) == pytest.approx(achieved - mean, abs=0.3)


def test_the_closed_loops_commands(capsys):
    (block,) = blocks("quickstart.rst", "console", "capture.mat")
    replay(block, capsys)


def test_the_bench_in_python():
    (code,) = blocks("bench.rst", "python", "sample_log")
    exec(code, {})
    assert re.fullmatch(r"pattern\n0x[0-9a-f]{16}\n", Path("setting.csv").read_text())


def packets(bins, antennas):
    """Return a link, and its packets with a radio's terms, scaled to about 40 counts."""
    terms = {"phase": np.inf, "delay": 40e-9, "gain_db": 1}
    truth = link(0, 8, 120, 1, antennas, 30, 5, frequencies=SPACING * bins, **terms)
    return truth, (truth.received * 100 / abs(truth.received).max()).round()


def run_recipe(name, truth):
    (code,), names = blocks("bench.rst", "python", name), {"patterns": truth.patterns}
    exec(code, names)
    fit = names["fit"]
    assert (fit.converged, fit.has_block_delay, fit.has_block_phase) == (True, True, True)
    cascade = fit.cascade[fit.valid_subcarriers]
    np.testing.assert_array_equal(fit.frequencies[fit.valid_subcarriers], truth.frequencies)
    likeness = abs(np.vdot(cascade, truth.cascade)) / np.linalg.norm(cascade)
    assert likeness > 0.999 * np.linalg.norm(truth.cascade)


def test_the_recipe_for_an_intel_5300():
    """The Linux 802.11n CSI Tool packs three spare bits, and then bytes, for each subcarrier."""
    pytest.importorskip("csiread")
    truth, counts = packets(np.r_[-28:0:2, -1:28:2, 28], (3, 1))
    with open("log.dat", "wb") as log:
        for k, packet in enumerate(np.moveaxis(counts, -1, 0)):
            parts = np.stack([packet.real, packet.imag], -1).astype("i1").reshape(30, -1)
            bits = np.pad(np.unpackbits(parts.view("u1"), 1, bitorder="little"), ((0, 0), (3, 0)))
            payload = np.packbits(bits, bitorder="little").tobytes()
            radio = 3, 1, 40, 40, 40, -90, 30, 0b100100
            record = struct.pack("<BIH2x5BbBBHH", 0xBB, k, k, *radio, len(payload), 0x101) + payload
            log.write(struct.pack(">H", len(record)) + record)
    run_recipe("csiread.Intel", truth._replace(cascade=truth.cascade[:, :1]))


def test_the_recipe_for_nexmon():
    """Nexmon sends each packet's FFT bins as a UDP datagram, with junk in those not used."""
    pytest.importorskip("csiread")
    truth, counts = packets(bins := np.r_[-26:0, 1:27], (1, 1))
    with open("log.pcap", "wb") as log:
        log.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for k, packet in enumerate(counts[:, 0, 0].T):
            fft = np.full(64, 2000 + 7j * k)
            fft[bins] = packet
            frame = (b"\xff" * 6 + b"NEXMON").ljust(42, b"\0") + (b"\x11" * 4).ljust(18, b"\0")
            frame += np.stack([fft.real, fft.imag], -1).astype("<i2").tobytes()
            log.write(struct.pack("<4I", k, 0, len(frame), len(frame)) + frame)
    run_recipe("csiread.Nexmon", truth)
