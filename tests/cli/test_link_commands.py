"""``estimate`` on a testbed's files, and ``beamform``."""

import dataclasses
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import SIGNALS, db

import tucker_ris as tr
from tucker_ris.cli import main


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(capsys, command, status=0):
    assert main(command.split()) == status
    printed = capsys.readouterr()
    return printed.err if status == 2 else printed.out


def test_the_plain_command_takes_a_testbeds_file_to_beams(capsys):
    channels = tr.rayleigh_channels(random_state=0, direct_db=6, path_loss_db=60)
    protocol = tr.design_protocol(n_blocks=96, patterns="quantized", bits=1, direct=True)
    capture = tr.simulate(channels, protocol, 20, 0, hardware=tr.Hardware(2, 10))
    capture.received[:, :, [3, 50]] = np.nan
    signals = {name: getattr(protocol, name) for name in SIGNALS}
    scipy.io.savemat("c.mat", {"received": capture.received, **signals})
    printed = run(capsys, "estimate c.mat --out e.mat")
    assert "a direct path; a phase for each block; without block 3, 50 (" in printed
    expected = db(scipy.io.loadmat("e.mat")["expected_nmse_cascade_d"].item())
    assert f"downlink {expected:.1f} dB, uplink" in printed
    assert db(tr.nmse(channels, tr.load_estimate("e.mat"))["cascade_d"]) == pytest.approx(
        expected, abs=1
    )

    assert "gains are unresolved" in run(capsys, "beamform e.mat --out b.mat")
    scipy.io.savemat("s.mat", vars(tr.simulate_sounding(channels, None, 25, 0)))
    printed = run(capsys, "beamform e.mat --sounding s.mat --bits 1 --out b.mat")
    assert "Note" not in printed
    rates = tr.achievable_rate(channels, tr.load_beams("b.mat"), capture.noise_variance)
    predicted = [float(x) for x in re.findall(r"([\d.]+) bit/s/Hz", printed)]
    assert predicted == pytest.approx([float(x) for x in rates.values()], rel=0.03)
    assert "direct path that the model lacks" not in run(
        capsys, "estimate c.mat --direct --out e.npz"
    )
    assert "failed" in run(capsys, "estimate c.mat --block-phase no --restarts 0 --out e.npz", 1)


def test_known_H_and_lost_blocks_are_flags(capsys):
    channels = tr.rayleigh_channels(random_state=0)
    for name, K in (("long", 64), ("short", 6)):
        tr.save_capture(f"{name}.npz", tr.simulate(channels, tr.design_protocol(n_blocks=K), 30, K))
    run(capsys, "estimate long.npz --out h.mat")
    np.savez("h.npz", H_d=channels.H_d, H_u=channels.H_u)
    for known in ("h.mat", "h.npz"):
        printed = run(capsys, f"estimate short.npz --known-h {known} --lost-blocks 2 --out e.npz")
        assert "a known H; without block 2 (" in printed
        assert db(tr.nmse(channels, tr.load_estimate("e.npz"))["cascade_d"]) < -25
    assert "from 0 to 5" in run(capsys, "estimate short.npz --lost-blocks 6 --out e.npz", 2)
    assert "--known-h itself" in run(capsys, "estimate short.npz --known-h h.npz --out h.npz", 2)


def test_a_weak_antenna_is_named(capsys):
    x, gains = tr.rayleigh_channels(random_state=0), np.array([[1], [1], [0.08], [1]])
    channels = dataclasses.replace(x, G_d=gains * x.G_d, G_u=gains * x.G_u)
    tr.save_capture("c.npz", tr.simulate(channels, tr.design_protocol(), 20, 0))
    assert re.findall(r"antenna (\d) .* barely", run(capsys, "estimate c.npz --out e.npz")) == ["2"]


def test_a_fit_that_was_not_checked_says_so(capsys):
    channels, protocol = (
        tr.rayleigh_channels(1, 1, 4, random_state=0),
        tr.design_protocol(1, 1, 4, 1, 32, 1),
    )
    tr.save_capture("c.npz", tr.simulate(channels, protocol, 30, 0))
    assert "not checked" in run(capsys, "estimate c.npz --out e.npz")


def test_beamform_takes_channels_and_users(capsys):
    tr.save_channels("c.npz", channels := tr.rayleigh_channels(batch_shape=3, random_state=0))
    command = "beamform c.npz --out b.npz"
    assert "--noise-variance" in run(capsys, command, 2)
    command += " --noise-variance 16 8"
    assert "not negative" in run(capsys, f"{command} --power 1 -1", 2)
    assert "L = 4 users" in run(capsys, f"{command} --multiuser --weights 1,2", 2)
    printed = run(capsys, f"{command} --power 2 3 --multiuser --weights 4,3,2,1 --surface shared")
    beams = tr.beamform(channels, (16, 8), (2, 3), "shared", multiuser=True, weights=[4, 3, 2, 1])
    rate = tr.achievable_rate(channels, beams, (16, 8))["uplink"]
    assert f"{np.median(rate):.4g} bit/s/Hz" in printed
    with np.load("b.npz") as stored:
        np.testing.assert_allclose(stored["rate_uplink_by_user"] @ [4, 3, 2, 1], rate)


def test_beamform_reports_a_failed_or_noiseless_estimate(capsys):
    capture = tr.simulate(tr.rayleigh_channels(batch_shape=2, random_state=0), tr.design_protocol())
    capture.received[0] = np.nan
    tr.save_capture("c.npz", capture)
    run(capsys, "estimate c.npz --out e.npz", 1)
    assert "no noise" in run(capsys, "beamform e.npz --out b.npz", 2)
    printed = run(capsys, "beamform e.npz --noise-variance 1 1 --out b.npz", 1)
    assert "1 failed: the estimate did not converge" in printed


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_the_manuals_script_runs_under_octave(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    script = shutil.copy(Path(__file__).parents[2] / "docs" / "round_trip.m", ".")
    printed = subprocess.run(["octave-cli", "-q", script], capture_output=True, text=True).stdout
    ((rate, predicted),) = re.findall(r"rate ([\d.]+) bit/s/Hz, predicted ([\d.]+)", printed)
    assert float(rate) == pytest.approx(float(predicted), rel=0.15)


def test_out_replaces_only_an_earlier_result_of_its_kind(capsys, monkeypatch):
    capture = tr.simulate(tr.rayleigh_channels(random_state=0), tr.design_protocol(), 20, 0)
    tr.save_capture("a.npz", capture), tr.save_capture("b.mat", capture)
    assert "--force" in run(capsys, "estimate a.npz --out b.mat", 2)
    assert tr.load_capture("b.mat").received.shape == capture.received.shape
    run(capsys, "estimate a.npz --out b.mat --force")
    run(capsys, "estimate a.npz --out b.mat")
    assert "--force" in run(capsys, "beamform b.mat --out a.npz", 2)
    attempts = []

    def forbidden(*args, **kwargs):
        attempts.append(args)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "mkdir", forbidden)
    assert "Access is denied" in run(capsys, "estimate a.npz --out c.npz", 2)
    assert len(attempts) == 1
