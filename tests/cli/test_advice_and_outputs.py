"""What the commands advise, and which files they will replace."""

import errno
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import DATA, cn

import tucker_ris as tr
from tucker_ris._status import Wording
from tucker_ris.cli import main
from tucker_ris.cli._advice import in_flags
from tucker_ris.cli._arguments import make_parser
from tucker_ris.cli._streams import surviving_closed_pipes


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr()
        return "".join(capsys.readouterr())

    return command


def write_log(corrupt=()):
    rng, S = np.random.default_rng(0), tr.design_patterns(8, 120)
    y = 3 + S @ cn(rng, 8) + 0.03 * cn(rng, 120)
    y[list(corrupt)] *= -2
    rows = (f"0b{''.join(map(str, s))},{x}\n" for s, x in zip(S, y, strict=True))
    Path("log.csv").write_text("pattern,h\n" + "".join(rows))


@pytest.mark.parametrize("wording", [x for x in Wording if x is not Wording.DECOMPOSITION])
def test_no_reason_names_what_only_python_has(wording):
    commands = make_parser()._actions[-1].choices.values()
    flags = {flag for command in commands for flag in command._option_string_actions}
    for status in tr.Status:
        text = in_flags(wording(status))
        assert set(re.findall(r"--[\w-]+", text)) <= flags
        python = re.findall(r"\w+_\w+|\w+=\w+|\w\(", re.sub(r"--var \S+", "", text))
        assert not python, f"cli/_advice.py must reword this: {text}"


def test_the_names_of_files_and_columns_stay():
    text = "runs/surface_shape.csv: column 'valid_blocks' of known_H.mat"
    assert in_flags(text) == text
    assert in_flags("use direct=False, or block_gain=True.") == "use --direct no, or --block-gain."


def test_corrupt_blocks_are_left_out_by_a_span(run):
    write_log(corrupt=[40, 41, 42])
    command = "estimate log.csv --out fit.npz"
    assert "--lost-blocks" in run(command, 1)
    run(f"{command} --lost-blocks 7,40-42")
    assert np.flatnonzero(~tr.load_estimate("fit.npz").valid_blocks).tolist() == [7, 40, 41, 42]
    assert "from 0 to 119" in run(f"{command} --lost-blocks 100-120", 2)
    with pytest.raises(SystemExit):
        run(f"{command} --lost-blocks 42-40")


def test_patterns_replaces_only_a_table_that_it_can_design_again(run):
    for options in ("8", "2x4 --group rows", "5 --bits 2 --format hex", "8 --seed 4", "9 --seed 4"):
        run(f"patterns --out p.csv --elements {options}")
    tr.save_patterns("own.csv", np.random.default_rng(0).integers(2, size=(64, 8)))
    before = Path("own.csv").read_text()
    assert "--force" in run("patterns --elements 8 --out own.csv", 2)
    assert Path("own.csv").read_text() == before
    run("patterns --elements 8 --out own.csv --force")


@pytest.mark.parametrize("suffix", ["png", "pdf", "svg"])
def test_a_plot_replaces_only_a_plot_of_ours(run, suffix):
    write_log()
    pytest.importorskip("matplotlib.figure").Figure().savefig(f"x.{suffix}")
    command = f"estimate log.csv --out fit.npz --plot x.{suffix}"
    assert "--force" in run(command, 2)
    assert not Path("fit.npz").exists()
    run(f"{command} --force")
    assert "must end in" in run(command.replace("npz", "txt"), 2)  # So the plot has passed.


def test_a_setting_is_double_in_matlab_and_whole_in_python(run):
    write_log()
    run("estimate log.csv --out fit.npz")
    run("beamform fit.npz --out setting.mat")
    run("beamform fit.npz --out setting.npz")
    assert ("ris", (8, 1), "double") in scipy.io.whosmat("setting.mat")
    settings = (tr.load_beams(f"setting.{suffix}").ris for suffix in ("mat", "npz"))
    np.testing.assert_array_equal(*settings, strict=True)


@pytest.mark.parametrize(("code", "is_closed"), [(errno.EINVAL, True), (errno.ENOSPC, False)])
def test_a_pipe_that_windows_has_closed(tmp_path, monkeypatch, code, is_closed):
    def fail():
        raise OSError(code, "failed")

    with (tmp_path / "out").open("w") as stream, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", stream)
        patch.setattr(stream, "flush", fail)
        try:
            with surviving_closed_pipes():
                print("summary")
        except OSError:
            assert not is_closed
        else:
            assert is_closed


def test_gray_coded_states_are_learnt_beside_a_reference_pattern(run):
    command = "patterns --elements 8 --bits 2 --blocks 120 --reference-every 10 --out p.csv"
    assert re.search("comes 1[23] times", run(command))
    run(command)
    rng, states = np.random.default_rng(0), np.loadtxt("p.csv", int, delimiter=",", skiprows=1)
    responses, cascade = np.array([1, 1j, -1j, -1]), cn(rng, 8)
    y = 3 + responses[states] @ cascade + 0.03 * cn(rng, 120)
    Path("y.csv").write_text("h\n" + "".join(f"{x}\n" for x in y))
    command = "estimate y.csv --patterns p.csv --bits 2 --out fit.npz"
    assert "--learn-states" in run(command, 1)
    run(f"{command} --learn-states")
    run("beamform fit.npz --out setting.csv")
    setting = np.loadtxt("setting.csv", int, delimiter=",", skiprows=1)
    best = 3 + np.cos(np.pi / 4) * abs(cascade).sum()  # Four phases reach at least this.
    assert abs(3 + responses[setting] @ cascade) > best
    assert "does not apply" in run(f"{command} --motion", 2)


def test_motion_is_a_term_of_the_closed_loop(run):
    command = f"estimate {DATA / 'format_1' / 'capture.npz'} --out fit.npz --quiet"
    run(f"{command} --motion no")
    assert "--method ml" in run(f"{command} --motion --method tals", 2)
