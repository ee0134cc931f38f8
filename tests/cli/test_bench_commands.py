"""From patterns, through a bench's log, to the surface's setting."""

import re
import shlex
import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import DATA, OUTSIDE, assert_close, cn, db
from one_way_links import link

import tucker_ris as tr
from tucker_ris.cli import main

N = 16
RNG = np.random.default_rng(0)
CASCADE, DIRECT = 1e-4 * cn(RNG, N), 5e-4 * np.exp(1j)
RESPONSES = np.array([0.9, 0.7 * np.exp(2.8j)])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def command(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr()
        printed = capsys.readouterr()
        return printed.err if status == 2 else printed.out

    return command


def channel(states, responses=RESPONSES):
    return DIRECT + responses[np.asarray(states, int)] @ CASCADE


def measure(states, responses=RESPONSES):
    return channel(states, responses) + 3e-6 * cn(np.random.default_rng(1), len(states))


def loss_db(states, responses=RESPONSES):
    """In the best setting, every element reaches as far as it can in one direction."""
    turns = np.exp(-2j * np.pi * np.arange(3600) / 3600)[:, None, None]
    candidates = (turns * CASCADE[:, None] * responses).real.argmax(-1)
    best = abs(channel(candidates, responses)).max()
    return 20 * np.log10(best / abs(channel(states, responses)))


def bits_of(text):
    return [int(bit) for bit in f"{int(text, 16):0{N}b}"]


def test_patterns_says_how_many_it_chose_and_why(run):
    printed = run("patterns --elements 4x8 --out p.csv")
    assert "256: 8 for each element, since a power" in printed
    header, *rows = Path("p.csv").read_text().split()
    expected = ["".join(map(str, row)) for row in tr.design_patterns(32)]
    assert (header, [f"{int(x, 16):032b}" for x in rows]) == ("pattern", expected)
    assert "128: 4 for each" in run("patterns --elements 32 --reading complex --out p.csv")
    assert "--surface-shape" in run("patterns --elements 16x16 --blocks 64 --out p.csv")
    assert "in 8 groups" in run("patterns --elements 4x8 --group 2x2 --out p.tsv --format columns")
    assert len(Path("p.tsv").read_text().splitlines()[1].split("\t")) == 32
    printed = run("patterns --elements 5 --bits 2 --format hex --out p.csv")
    assert "--bits 2 --elements 5" in printed
    assert "rows and columns" in run("patterns --elements 32 --group rows --out q.csv", 2)
    assert "must end in" in run("patterns --elements 32 --out q.xlsx", 2)


def test_patterns_as_arrays(run):
    for name in ("p.mat", "p.npz") * 2:
        run(f"patterns --elements 6 --blocks 20 --seed 3 --out {name}")
    expected = tr.design_patterns(6, 20, random_state=3)
    np.testing.assert_array_equal(
        scipy.io.loadmat("p.mat")["patterns"], 1.0 * expected, strict=True
    )
    with np.load("p.npz") as stored:
        np.testing.assert_array_equal(stored["patterns"], expected)


def write_readings(states, responses=RESPONSES):
    Path("y.csv").write_text("S21\n" + "\n".join(map(str, measure(states, responses))) + "\n")


def test_no_command_replaces_a_log_or_its_patterns(run):
    run("patterns --elements 16 --blocks 64 --out p.csv")
    write_readings(tr.design_patterns(N, 64))
    Path("log.csv").write_text("pattern,power\n0x12,-40\n")
    Path("powers.csv").write_text("power\n-40\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run("estimate y.csv --patterns p.csv --out fit.npz")
    for name in ("log.csv", "powers.csv", "y.csv"):
        assert "--force" in run(f"patterns --elements 16 --out {name}", 2)
    for name in ("log.csv", "powers.csv", "y.csv", "p.csv"):
        assert "--force" in run(f"beamform fit.npz --out {name}", 2)
    assert before == {path: path.read_bytes() for path in before}
    for _ in range(2):
        run("beamform fit.npz --out setting.csv")
    assert "an estimate already" in run("estimate fit.npz --out again.npz", 2)
    assert "Estimate it first" in run("beamform log.csv --out setting.csv", 2)
    assert "two settings" in run(f"beamform {DATA / 'format_2' / 'estimate.npz'} --out b.csv", 2)


def test_states_with_patterns_of_0_and_1(run):
    np.savez("rig.npz", received=measure(S := tr.design_patterns(N, 64)), patterns=S)
    run("estimate rig.npz --one-way --out fit.npz")
    rows = [f"{x.real},{x.imag}\n" for x in (*RESPONSES, 1j)]
    Path("two.csv").write_text("real,imag\n" + "".join(rows[:2]))
    Path("three.csv").write_text("real,imag\n" + "".join(rows))
    run("beamform fit.npz --states two.csv --out b.npz")
    assert loss_db(tr.load_beams("b.npz").ris) < 0.05
    assert "which two of these 3" in run("beamform fit.npz --states three.csv --out b.npz", 2)
    assert "not measured" in run("beamform fit.npz --bits 2 --out b.npz", 2)
    run("estimate rig.npz --one-way --states two.csv --out fit.npz")  # What the message advises.
    run("beamform fit.npz --states three.csv --out b.npz")
    responses = np.append(RESPONSES, 1j)
    states = abs(tr.load_beams("b.npz").ris[:, None] - responses).argmin(1)
    assert loss_db(states, responses) < 0.05


@pytest.mark.parametrize("kind", ["logical", "double", "uint8"])
def test_the_setting_has_the_class_of_matlabs_patterns(run, kind):
    S = tr.design_patterns(N, 64).astype(bool if kind == "logical" else "u1")
    scipy.io.savemat("rig.mat", {"patterns": S, "received": measure(S)})
    if kind == "double":  # MATLAB stores whole numbers as bytes, and notes their class beside them.
        raw, flags = Path("rig.mat").read_bytes(), struct.Struct("<III")
        Path("rig.mat").write_bytes(raw.replace(flags.pack(6, 8, 9), flags.pack(6, 8, 6), 1))
    run("estimate rig.mat --one-way --out fit.mat")
    run("beamform fit.mat --out setting.mat")
    assert ("ris", (N, 1), kind) in scipy.io.whosmat("setting.mat")
    assert loss_db(scipy.io.loadmat("setting.mat")["ris"].ravel()) < 0.05


def play(name="p.csv"):
    """Return the lines of a file of hexadecimal patterns, and the patterns."""
    _, *rows = Path(name).read_text().split()
    return rows, np.array([bits_of(row) for row in rows])


def write_powers(rows, states, line="{k};{pattern};{dbm:.1f};\n"):
    powers = 20 * np.log10(abs(measure(states))) + 30
    lines = (line.format(k=k, pattern=x, dbm=powers[k]) for k, x in enumerate(rows))
    Path("log.csv").write_text("N;Config;RSSI;\n" + "".join(lines))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_from_a_log_of_powers_to_the_setting_as_the_log_spelled_it(run, suffix):
    run("patterns --elements 4x4 --out p.csv")
    rows, states = play()
    write_powers([f"!0x{row[2:].upper()}" for row in rows], states)
    printed = run(f"estimate log.csv --lost-blocks 3 --surface-shape 4x4 --out fit.{suffix}")
    assert "from column 'Config'" in printed
    assert "without block 3 " in printed
    printed = run(f"beamform fit.{suffix} --out setting.csv")
    header, setting = Path("setting.csv").read_text().split()
    assert (header, setting) == ("Config", f"!0x{int(setting[1:], 16):04X}")
    assert loss_db(bits_of(setting[1:])) < 0.1
    gain = abs(channel(bits_of(setting[1:]))) ** 2 / np.mean(abs(channel(states)) ** 2)
    assert float(re.search(r"Gain: +(\S+) dB", printed)[1]) == pytest.approx(db(gain), abs=0.3)
    assert f"Setting:        {setting}" in printed
    assert "does not apply to readings of power" in run(
        "estimate log.csv --block-gain --out f.npz", 2
    )


def test_groups_are_no_failure_but_too_few_patterns_are(run):
    run("patterns --elements 4x4 --group columns --out p.csv")
    write_powers(*play())
    assert "switched in 4 groups" in run("estimate log.csv --out fit.npz")
    assert "failed" not in run("beamform fit.npz --out setting.csv")
    assert len(set(Path("setting.csv").read_text().split()[1][2:])) == 1
    few = np.tile(tr.design_patterns(N, 10), (8, 1))
    np.savez("rig.npz", received=measure(few), patterns=few)
    assert "1 failed" in run("estimate rig.npz --one-way --out fit.npz", 1)


def test_the_measured_log_works_as_it_is(run):
    if not (path := OUTSIDE / "measured" / "one_bit_power.csv").exists():
        pytest.skip("one_bit_power.csv is not distributed with the project")
    run(f"estimate {path} --out fit.npz")
    run("beamform fit.npz --out setting.csv")
    assert re.fullmatch(r"Pattern\n0x([0-9a-f]{4})\1{15}\n", Path("setting.csv").read_text())


def test_two_bits_come_back_as_the_numbers_of_states(run):
    run("patterns --elements 16 --bits 2 --reading complex --out p.csv")
    responses = 1j ** np.arange(4)
    write_readings(np.loadtxt("p.csv", int, delimiter=",", skiprows=1), responses)
    assert "--bits or --states" in run("estimate y.csv --patterns p.csv --out fit.npz", 2)
    run("estimate y.csv --patterns p.csv --bits 2 --out fit.mat")
    run("beamform fit.mat --out setting.tsv")
    assert loss_db(np.loadtxt("setting.tsv", int, delimiter="\t", skiprows=1), responses) < 0.05


def test_the_terms_of_a_real_radio_are_options(run):
    radio = link(0, 8, 120, 16, snr_db=30, direct_db=5, phase=np.inf, delay=30e-9, gain_db=2)
    samples = radio.received[:, 0, 0].T.copy()
    samples[:, 8] = np.nan
    names = [f"e{n}" for n in range(8)] + [f"sc{f}" for f in range(-8, 8)]
    rows = ([*map(int, s), *y.tolist()] for s, y in zip(radio.patterns, samples, strict=True))
    Path("log.csv").write_text("".join(",".join(map(str, x)) + "\n" for x in (names, *rows)))
    command = "estimate log.csv --frequencies -2.5MHz:2.1875MHz --out fit.mat"
    printed = run(f"{command} --lost-subcarriers 0")
    assert "a delay for each block; a gain for each block; without subcarrier 0, 8 " in printed
    assert_close(tr.load_estimate("fit.mat").frequencies, radio.frequencies)
    run("beamform fit.mat --out setting.csv")
    assert radio.loss_db(np.loadtxt("setting.csv", delimiter=",", skiprows=1)) < 0.3
    assert "a delay for" not in run(f"{command} --block-delay no", 1)
    assert "a gain for" not in run(f"{command} --block-gain no", 1)
    closed_loop = f"estimate {DATA / 'format_1' / 'capture.npz'} --block-delay --out e.npz"
    assert "does not apply to a closed-loop" in run(closed_loop, 2)


def test_the_shape_lets_both_kinds_of_link_train_with_few_patterns(run):
    channels = tr.load_channels(DATA / "cdl_d_los.npz")[0]
    protocol = tr.design_protocol(8, 4, 16, 8, 24, 4, patterns="anchored")
    tr.save_capture("loop.npz", tr.simulate(channels, protocol, 25, 0))
    assert "4 x 4 elements" in run("estimate loop.npz --surface-shape 4x4 --out e.mat")
    run("beamform e.mat --out b.mat")
    patterns = 2 * tr.design_patterns(64, 32) - 1
    rows, columns = np.divmod(np.arange(64), 8)
    cascade = np.exp(1j * (0.7 * rows - 1.9 * columns))
    received = 5 + patterns @ cascade + 0.3 * cn(np.random.default_rng(0), 32)
    np.savez("rig.npz", received=received, patterns=patterns)
    run("estimate rig.npz --one-way --out fit.npz", 1)
    run("estimate rig.npz --one-way --surface-shape 8x8 --out fit.npz")
    assert db(np.mean(abs(tr.load_estimate("fit.npz").cascade - cascade) ** 2)) < -12
