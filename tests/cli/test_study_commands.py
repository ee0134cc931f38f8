"""The ``sweep`` and ``reproduce`` commands."""

import importlib.util
import re

import pytest
import scipy.io
from studies import EXPERIMENT, assert_same, run

import tucker_ris as tr
from tucker_ris.cli import main


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_experiment_files_in_any_encoding(tmp_path, encoding):
    text = EXPERIMENT.format(n_runs=2, n_jobs=1).replace("\n", "\r\n")
    (tmp_path / "e.toml").write_bytes(text.encode(encoding))
    assert main(["sweep", str(tmp_path / "e.toml"), "--out", str(tmp_path / "out")]) == 0
    assert_same(tr.load_study(tmp_path / "out"), run(n_runs=2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n_run = 3", "Unknown key 'n_run' .* Did you mean 'n_runs'"),
        ("n_runs = 2.5", "n_runs must be an integer"),
        ("estimators = ['mle']", "Did you mean 'ml'"),
        ("[estimators.a]\nmethod = 'tals'\nint = 'random'", "Did you mean 'init'"),
        ("[estimators.tals]\ninit = 'randon'", "Did you mean 'random'"),
        ("snr_db = ['20']", "snr_db must be a finite number"),
        ("snr_db = []", "at least one"),
        ("bound = 'no'", "true or false"),
        ("n_jobs = 0", "n_jobs must be"),
        ("[protocol]\nn_block = 3", "Did you mean 'n_blocks'"),
        ("[protocol]\npatterns = 'dft+hadamart'", "Did you mean 'hadamard'"),
        ("[protocol]\nn_blocks = [64, 4]", "K=4.* at least K = 6"),
        ("[rates]\nbit = 1", "Did you mean 'bits'"),
        ("[channels]\nmodel = 'ricean'", "Did you mean 'rician'"),
        ("[channels]\nmodel = 'rician'\nk_factor = 3", "Did you mean 'k_factor_db'"),
        ("[channels]\nmodel = 'rician'\ncarriers = 3", "carriers must be a pair"),
        ("[channels]\nfiles = 'x.mat'", "Did you mean 'file'"),
        ("[channels]\nfile = 'x.mat'", "x.mat: No such file"),
        ("[config]\nbackend = 'troch'", "Did you mean 'torch'"),
        ("format_version = 2", "Upgrade"),
        ("n_runs 3", "not valid TOML"),
        ("", "is empty"),
    ],
)
def test_mistakes_in_an_experiment_are_named_before_any_work(tmp_path, capsys, text, message):
    (tmp_path / "e.toml").write_text(text)
    assert main(["sweep", str(tmp_path / "e.toml"), "--out", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)
    assert not (tmp_path / "out").exists()


def test_experiment_takes_channels_from_a_file(tmp_path):
    channels = tr.rayleigh_channels(3, 2, 4, 5, random_state=0)
    arrays = {f"{k[0]}{k[2]}": getattr(channels, k).T for k in ("H_d", "G_d", "H_u", "G_u")}
    scipy.io.savemat(tmp_path / "mine.mat", arrays)
    (tmp_path / "e.toml").write_text(
        "n_jobs = 1\n[channels]\nfile = 'mine.mat'\naxes = {H = 'NMB', G = 'NLB'}\n"
        "names = {H_d = 'Hd', G_d = 'Gd', H_u = 'Hu', G_u = 'Gu'}"
    )
    assert main(["sweep", str(tmp_path / "e.toml"), "--out", str(tmp_path / "out")]) == 0
    assert_same(tr.load_study(tmp_path / "out"), run("ml", snr_db=20, channels=channels, n_runs=5))


@pytest.mark.slow
def test_reproduce_writes_numbers_and_figures(tmp_path, capsys):
    assert main(["reproduce", "--runs", "2", "--jobs", "1", "--out", str(tmp_path)]) == 0
    study, printed = tr.load_study(tmp_path), capsys.readouterr().out
    assert study.configuration["protocols"][0]["patterns"] == "paper"
    (row,) = study.select(snr_db=20, estimator="TALS + KRF", alignment="best", quantity="cascade_d")
    assert row["mean_db"] == pytest.approx(-33, abs=1)
    assert f"{row['mean_db']:.1f}" in printed
    if importlib.util.find_spec("matplotlib") is None:
        assert "tucker-ris[plot]" in printed
        return
    for name in ("cascaded", "downlink", "uplink"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
