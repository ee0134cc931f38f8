"""How the command ends when its reader goes away, or its user presses Ctrl-C."""

import os
import subprocess
import sys

import pytest
from helpers import DATA

import tucker_ris as tr

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="needs signals")]

# Python imports this at start-up. It presses Ctrl-C when the package asks for a library.
PRESS = """
import os, signal, sys

class Finder:
    def find_spec(self, name, *_):
        if name == "tensorly":
            os.kill(os.getpid(), signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
"""


def test_a_closed_pipe_loses_no_result(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = ["estimate", DATA / "format_1" / "capture.npz", "--out", tmp_path / "fit.npz"]
    ended = subprocess.run(
        [sys.executable, "-u", "-m", "tucker_ris", *arguments],
        stdout=writer,
        stderr=subprocess.PIPE,
    )
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (0, b"")
    assert tr.load_estimate(tmp_path / "fit.npz").converged.all()


def test_a_progress_bar_that_nobody_reads_does_not_end_a_study(tmp_path):
    (tmp_path / "x.toml").write_text('estimators = "fdd_ls"\nsnr_db = 10\nn_runs = 2\nn_jobs = 1\n')
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "tucker_ris", "sweep", "x.toml", "--out", "study"]
    ended = subprocess.run(command, stdout=writer, stderr=writer, cwd=tmp_path)
    os.close(writer)
    assert ended.returncode == 0
    assert tr.load_study(tmp_path / "study").converged.size == 2


@pytest.mark.parametrize("program", ["module", "tucker-ris", "users_script"])
def test_ctrl_c_during_start_up(tmp_path, monkeypatch, program):
    (tmp_path / "sitecustomize.py").write_text(PRESS)
    (tmp_path / program).write_text("from tucker_ris.cli import main\nmain()")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    start = ["-m", "tucker_ris"] if program == "module" else [tmp_path / program]
    ended = subprocess.run([sys.executable, *start, "--version"], capture_output=True, text=True)
    if program == "users_script":  # Importing the package leaves a user's program its own Ctrl-C.
        assert "KeyboardInterrupt" in ended.stderr
    else:
        assert (ended.returncode, ended.stderr.strip()) == (130, "Interrupted.")
