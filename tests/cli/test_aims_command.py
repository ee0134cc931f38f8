"""``beamform`` for several receivers, and what it prints for a log that states no power."""

import shlex

import numpy as np
import pytest
from helpers import cn, db

import tucker_ris as tr
from tucker_ris.cli import main

RNG = np.random.default_rng(0)
CASCADES, PATTERNS = 1e-4 * cn(RNG, 3, 24), RNG.integers(2, size=(100, 24))
RECEIVED = (CASCADES @ (2 * PATTERNS.T - 1) + 2e-6 * cn(RNG, 3, 100))[:, None, None]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tr.save_estimate("fit.npz", tr.estimate_one_way(RECEIVED, PATTERNS))

    def command(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr()
        printed = capsys.readouterr()
        return printed.err if status == 2 else printed.out

    return command


@pytest.mark.parametrize("serve", ["--serve 0,1", "--serve 0 1", "--serve 0 --serve 1"])
def test_one_setting_is_written_for_all_receivers(run, serve):
    printed = run(f"beamform --avoid 2 {serve} fit.npz --out setting.csv")
    setting = np.loadtxt("setting.csv", delimiter=",", skiprows=1)
    powers = db(abs(CASCADES @ (2 * setting - 1)) ** 2)
    assert min(powers[:2]) > powers[2] + 25
    assert (printed.count(", served"), printed.count(", avoided")) == (2, 1)


def test_without_aims_each_receiver_has_its_own_gain_and_setting(run):
    lines = dict(x.split(":") for x in run("beamform fit.npz --out a.csv").splitlines()[:-1])
    for at, (cascade, received) in enumerate(zip(CASCADES, RECEIVED, strict=True)):
        setting = np.array(lines[f"Setting {at}"].split(), int)
        gain = db(abs(cascade @ (2 * setting - 1)) ** 2 / np.mean(abs(received) ** 2))
        assert float(lines[f"Gain {at}"].split()[0]) == pytest.approx(gain, abs=0.2)


def test_bad_aims_are_refused(run):
    assert "holds 3 receivers" in run("beamform fit.npz --serve 3 --out a.csv", 2)
    assert "in both" in run("beamform fit.npz --serve 0,1 --avoid 1 --out a.csv", 2)
    tr.save_channels("channels.npz", tr.rayleigh_channels())
    assert "does not apply" in run("beamform channels.npz --avoid 0 --out a.npz", 2)


def test_no_power_is_printed_unless_one_was_stated(run):
    printed = run("beamform fit.npz --out setting.csv")
    assert "dBm" not in printed
    assert "Rate assumes:   the transmit power of the measurement" in printed
    assert "0.1 (20.0 dBm)" in run("beamform fit.npz --power-dbm 20 --out a.npz")
    tr.save_estimate("fit.npz", tr.estimate_one_way(RECEIVED, PATTERNS, np.array([[0.1]])))
    assert "0.01 (10.0 dBm)" in run("beamform fit.npz --out a.npz")
