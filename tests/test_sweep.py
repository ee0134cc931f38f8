"""Studies: their statistics, their draws, their workers and their folders."""

import csv
import importlib.util
import json
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.io
import threadpoolctl
from helpers import DATA, assert_close, db, host

import tucker_ris as tr
from tucker_ris.cli import main

SMALL = {"n_bs": 3, "n_ut": 2, "n_ris": 4}


def run(estimators=("ml", "fdd_ls_krf_awgn"), **options):
    defaults = {"snr_db": [10, 20], "protocol": SMALL, "n_runs": 7, "n_jobs": 1, "progress": False}
    return tr.sweep(estimators, **defaults | options)


def assert_same(study, other, tol=1e-7):
    np.testing.assert_allclose(study.nmse, other.nmse, rtol=tol)
    np.testing.assert_allclose(study.bound, other.bound, rtol=tol)
    np.testing.assert_array_equal(study.converged, other.converged)


def test_table_summarises_every_run():
    def sometimes(received, protocol):
        """Estimate, but give up on every other run."""
        broken = received.copy()
        broken[::2] = 0
        return tr.estimate(broken, protocol)

    study = run({"ml": "ml", "half": sometimes}, protocol=SMALL | {"n_blocks": [12, 24]}, n_runs=20)
    assert len(study.table) == 2 * 2 * 2 * 6
    good, half = study.select(n_blocks=24, snr_db=10, quantity="cascade_u")
    errors = study.nmse[2, :, 0, 0, 5]
    assert (good["mean_db"], good["median_db"]) == pytest.approx(
        (db(errors.mean()), db(np.median(errors)))
    )
    width = 10 ** (good["ci_high_db"] / 10) - 10 ** (good["ci_low_db"] / 10)
    assert width == pytest.approx(2 * 1.96 * errors.std() / 20**0.5, rel=0.15)
    assert good["bound_mean_db"] == pytest.approx(good["mean_db"], abs=1)
    assert (good["n_failed"], half["n_failed"], half["n_runs"]) == (0, 10, 20)
    assert half["mean_db"] == pytest.approx(-3, abs=0.05)


def test_estimators_see_the_same_draws_whatever_another_does():
    def vandal(received, protocol):
        result = tr.estimate(received, protocol)
        received[...], protocol.code[...] = 0, 0
        return result.channels

    study = run([vandal, "ml"])
    assert_close(study.nmse[:, :, 0], study.nmse[:, :, 1], 0)


@pytest.mark.parametrize(
    "channels", ["rayleigh", {"model": "rician", "k_factor_db": 0, "carriers": [2e9, 1.9e9]}]
)
def test_draws_depend_on_the_seed_alone(backend, channels):
    seen = []

    def spy(received, protocol):
        seen.append(host(received))
        return tr.estimate(received, protocol)

    options = {"snr_db": 20, "channels": channels, "n_runs": 4, "bound": False}
    study = run([spy, "fdd_ls_krf_awgn"], chunk_size=3, **options)
    with tr.config_context("numpy"):
        reference = run([spy, "fdd_ls_krf_awgn"], **options)
        run(spy, seed=1, **options)
    assert_close(np.concatenate(seen[:2]), seen[2], 1e-12)
    assert abs(seen[2] - seen[3]).max() > 0.1 * abs(seen[2]).max()
    np.testing.assert_allclose(
        study.nmse[:, :, 1, :, 4:], reference.nmse[:, :, 1, :, 4:], rtol=1e-8
    )


def test_users_channels_and_protocol():
    channels, protocol = (
        tr.rayleigh_channels(3, 2, 4, (2, 2), random_state=0),
        tr.design_protocol(3, 2, 4),
    )
    study = run("ml", channels=channels, protocol=protocol, snr_db=15, n_runs=6, uplink_offset_db=5)
    variances = tr.simulate(channels, protocol, (15, 20)).noise_variance
    expected = tr.cramer_rao_bound(channels, protocol, variances)["H_d"].ravel()
    assert_close(study.bound[0, :, 0, 0], expected[[0, 1, 2, 3, 0, 1]], 1e-7)
    assert (
        run("ml", channels=channels, protocol=None, n_runs=None, snr_db=np.inf).nmse.shape[1] == 4
    )


def worker_probe(expected):
    """Return an estimator that works only in another process, on one thread, as configured."""
    parent = os.getpid()

    def probe(received, protocol):
        assert os.getpid() != parent
        assert tr.get_config() == expected
        threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        assert max(threads) <= max(1, os.cpu_count() // 2)
        return tr.estimate(received, protocol)

    return probe


@pytest.mark.slow
@pytest.mark.parametrize("name", ["numpy", pytest.param("torch", marks=pytest.mark.torch)])
def test_local_workers_get_the_configuration(name):
    pytest.importorskip(name)
    with tr.config_context(name, precision="single", memory_budget=1e8) as config:
        assert_same(
            run(worker_probe(config), n_jobs=2, chunk_size=4), run("ml", chunk_size=4), 1e-3
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        tr.config_context(memory_budget=1e8) as config,
    ):
        assert_same(
            run(worker_probe(config), scheduler=cluster.scheduler_address, chunk_size=2), run("ml")
        )
        with distributed.Client(cluster, set_as_default=False) as client:
            assert_same(run(scheduler=client, chunk_size=3), run())


@pytest.mark.slow
def test_a_lost_worker_is_replaced(tmp_path):
    def mortal(received, protocol):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return tr.estimate(received, protocol)

    assert_same(run(mortal, n_jobs=2, chunk_size=2), run("ml"))
    assert (tmp_path / "died").exists()


EXPERIMENT = """# Étude
estimators = ["ml", "fdd_ls_krf_awgn"]
snr_db = [10, 20]
n_runs = {n_runs}
chunk_size = 2
n_jobs = {n_jobs}

[protocol]
n_bs = 3
n_ut = 2
n_ris = 4
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "n_jobs", "status"), [(signal.SIGKILL, 1, -9), (signal.SIGINT, 2, 130)]
)
def test_a_stopped_study_resumes_to_the_same_result(tmp_path, how, n_jobs, status):
    (tmp_path / "e.toml").write_text(EXPERIMENT.format(n_runs=150, n_jobs=n_jobs), "utf-8")
    out = tmp_path / "out"
    command = [sys.executable, "-m", "tucker_ris", "sweep", tmp_path / "e.toml", "--out", out]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while len(list(out.glob("checkpoints/*.npz"))) < 6:
            assert process.poll() is None
            time.sleep(0.01)
        os.killpg(process.pid, how)
        messages = process.communicate(timeout=60)[1]
    assert process.returncode == status
    assert "/300" in messages
    with pytest.raises(ValueError, match="unfinished"):
        tr.load_study(out)
    damaged, marked, *_ = sorted(out.glob("checkpoints/*.npz"))
    damaged.write_bytes(damaged.read_bytes()[:100])
    # A mark in one checkpoint shows that it is read, and not computed again.
    with np.load(marked) as stored:
        arrays = dict(stored)
    np.savez(marked, **arrays | {"converged": ~arrays["converged"]})
    resumed, reference = run(n_runs=150, out=out, chunk_size=50), run(n_runs=150)
    np.testing.assert_allclose(resumed.nmse, reference.nmse, rtol=1e-7)
    assert (resumed.converged != reference.converged).sum() == 4


def test_folder_holds_the_study_and_refuses_another(tmp_path):
    study = run(out=tmp_path, seed=3)
    stored = json.loads((tmp_path / "study.json").read_text())
    assert (stored["format_version"], stored["package_version"]) == (1, tr.__version__)
    assert stored["configuration"]["seed"] == 3
    with (tmp_path / "results.csv").open() as stream:
        assert [float(row["mean_db"]) for row in csv.DictReader(stream)] == [
            r["mean_db"] for r in study.table
        ]
    assert_same(tr.load_study(tmp_path), study, 0)
    assert_same(run(out=tmp_path, seed=3, chunk_size=1), study, 0)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for change in (
        {"seed": 4},
        {"n_runs": 8},
        {"snr_db": 10},
        {"channels": "rician"},
        {"estimators": "ml"},
    ):
        with pytest.raises(
            ValueError, match=f"different study: it differs in {next(iter(change))}"
        ):
            run(out=tmp_path, **{"seed": 3} | change)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    (tmp_path / "study.json").write_text(json.dumps(stored | {"format_version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        tr.load_study(tmp_path)
    (tmp_path / "study.json").unlink()
    with pytest.raises(ValueError, match="belongs to no study"):
        run(out=tmp_path)


def test_a_changed_function_is_a_different_study(tmp_path):
    def make(method):
        return lambda received, protocol: tr.estimate(received, protocol, method)

    run(make("ml"), out=tmp_path, n_runs=1, snr_db=20)
    run(make("ml"), out=tmp_path, n_runs=1, snr_db=20)
    with pytest.raises(ValueError, match="differs in estimators"):
        run(make("tals"), out=tmp_path, n_runs=1, snr_db=20)


def test_plot_shows_the_tables_numbers():
    pytest.importorskip("matplotlib")
    study = run("ml", protocol=SMALL | {"n_blocks": [24, 12]}, snr_db=20)
    (axes,) = study.plot(("H_u",)).axes
    rows = study.select(quantity="H_u")[::-1]
    assert axes.get_xlabel() == "Blocks K"
    assert [list(line.get_ydata()) for line in axes.lines] == [
        [r[k] for r in rows] for k in ("mean_db", "bound_mean_db")
    ]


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
        ("[protocol]\nn_ris = 300", "bound=False"),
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


def test_a_study_of_format_version_1_opens():
    study = tr.load_study(DATA / "format_1" / "study")
    with (DATA / "format_1" / "study" / "results.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert [r["mean_db"] for r in study.table] == pytest.approx([float(r["mean_db"]) for r in rows])
    assert_close(run(n_runs=2).bound, study.bound, 1e-6)  # The seed still means the same.
