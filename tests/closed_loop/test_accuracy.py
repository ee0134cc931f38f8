"""The accuracy targets. ``-m full`` runs those that take 1,000 runs at that size."""

from functools import partial

import numpy as np
import pytest
from helpers import CASCADES, CHANNEL_SETS, data_file, db, over_bound, trial

import tucker_ris as tr

pytestmark = pytest.mark.slow
RUNS = pytest.mark.parametrize("n_runs", [60, pytest.param(1000, marks=pytest.mark.full)])
PAPER = {"patterns": "paper"}
QUIET = {"progress": False, "n_jobs": 1}


@pytest.mark.parametrize("n_runs", [200, pytest.param(1000, marks=pytest.mark.full)])
@pytest.mark.parametrize("path_loss_db", [0, 100])
def test_tals_in_the_papers_setting(n_runs, path_loss_db):
    channels = {"model": "rayleigh", "path_loss_db": path_loss_db}
    study = tr.sweep("tals", 20, PAPER, channels, n_runs=n_runs, bound=False, **QUIET)
    assert study.select(quantity="cascade_d")[0]["mean_db"] < -32.3
    assert study.select(quantity="cascade_u")[0]["mean_db"] < -40
    assert study.converged.all()


@RUNS
@pytest.mark.parametrize("snr_db", [0, 10, 20, 30])
def test_ml_is_within_half_a_db_of_the_bound_on_rayleigh(n_runs, snr_db):
    study = tr.sweep("ml", snr_db, PAPER, n_runs=n_runs, **QUIET)
    for quantity in CASCADES:
        (row,) = study.select(quantity=quantity)
        assert abs(row["mean_db"] - row["bound_mean_db"]) < 0.5
        assert row["n_failed"] == 0


@pytest.mark.parametrize("name", [*CHANNEL_SETS, "rician", "geometric"])
def test_ml_is_at_the_bound_on_realistic_channels(name):
    if name in CHANNEL_SETS:
        channels = tr.load_channels(data_file(f"{name}.npz"))
    else:
        channels = getattr(tr, f"{name}_channels")(batch_shape=24, k_factor_db=12, random_state=0)
    capture, result, errors = trial(channels, tr.design_protocol())
    excess = over_bound(channels, capture, errors)
    assert abs(np.median(excess, axis=1)).max() < 1
    assert (excess < 3).mean(1).min() >= 0.9
    assert result.converged.all()
    assert excess.max() < 10


@pytest.mark.parametrize(
    ("method", "patterns"), [("ml", "paper"), ("tals", "paper"), ("tals", "auto")]
)
@pytest.mark.parametrize(
    ("name", "runs"),
    [
        ("cdl_d_los", slice(1, 3)),
        ("cdl_c_nlos", slice(3)),
        *(pytest.param(n, slice(None), marks=pytest.mark.full) for n in CHANNEL_SETS),
    ],
)
def test_no_run_far_over_the_bound_is_converged(method, patterns, name, runs):
    channels = tr.load_channels(data_file(f"{name}.npz"))[runs]
    capture, result, errors = trial(channels, tr.design_protocol(patterns=patterns), method=method)
    far = over_bound(channels, capture, errors).max(0) > 10
    assert not (far & result.converged).any()
    if method == "ml":
        assert result.converged.any()


@pytest.mark.parametrize("n_runs", [20, pytest.param(200, marks=pytest.mark.full)])
def test_fewer_blocks_than_elements(n_runs):
    protocol = tr.design_protocol(n_blocks=12, patterns="random_phase")
    _, result, errors = trial(
        tr.rayleigh_channels(batch_shape=n_runs, random_state=0), protocol, 30
    )
    good = db(np.maximum(*(errors[key] for key in CASCADES))) < -25
    assert good.mean() >= 0.95
    assert (result.converged == good).all()


@pytest.mark.parametrize("N", [256, pytest.param(1024, marks=pytest.mark.full)])
def test_large_surface(N):
    protocol = tr.design_protocol(16, 4, N, 16, 2 * N, 4, patterns="shuffled_dft")
    _, result, errors = trial(tr.rayleigh_channels(16, 4, N, random_state=0), protocol)
    assert result.converged
    assert db(errors["cascade_u"]) < -30
    # No estimator reaches -30 dB on the downlink. Even at the terminal, its N (M + L - 1) unknowns
    # take up their share of the noise in L T K samples, which is -28.3 dB.
    floor = db(0.01 * N * (16 + 4 - 1) / (4 * 16 * 2 * N))
    assert floor < db(errors["cascade_d"]) < floor + 0.5


@pytest.mark.parametrize(
    ("sizes", "patterns", "model", "snr_db", "seed", "run"),
    [
        ((4, 2, 4, 8, 6, 4), "auto", partial(tr.rician_channels, k_factor_db=25), 20, 90, 0),
        ((4, 2, 16, 4, 32, 4), "paper", tr.rayleigh_channels, (10, 0), 193, 1),
        ((8, 4, 4, 8, 8, 4), "paper", partial(tr.geometric_channels, n_paths=3), (20, 10), 5032, 0),
    ],
    ids=["few_samples_to_spare", "little_signal", "few_parameters"],
)
def test_a_wrong_optimum_that_passes_the_residual_tests_is_not_trusted(
    sizes, patterns, model, snr_db, seed, run
):
    protocol = tr.design_protocol(*sizes, patterns=patterns, random_state=seed)
    channels = model(*sizes[:3], 4, random_state=seed)
    capture, result, errors = trial(channels, protocol, snr_db, seed)
    near = over_bound(channels, capture, errors)[:, run].max() < 5
    assert near or result.status[run] == tr.Status.UNDETERMINED
