"""Studies: their statistics and their draws."""

import numpy as np
import pytest
from helpers import assert_close, db, host
from studies import SMALL, run

import tucker_ris as tr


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


def test_plot_shows_the_tables_numbers():
    pytest.importorskip("matplotlib")
    study = run("ml", protocol=SMALL | {"n_blocks": [24, 12]}, snr_db=20)
    (axes,) = study.plot(("H_u",)).axes
    rows = study.select(quantity="H_u")[::-1]
    assert axes.get_xlabel() == "Blocks K"
    assert [list(line.get_ydata()) for line in axes.lines] == [
        [r[k] for r in rows] for k in ("mean_db", "bound_mean_db")
    ]


def test_a_failure_names_its_estimator_snr_and_run_whose_data_can_be_drawn_again(tmp_path):
    channels, capture = tr.draw_run(5, 20, SMALL)

    def brittle(received, protocol):
        if any(np.array_equal(x, capture.received[0]) for x in received):
            raise ZeroDivisionError("my own words")
        return tr.estimate(received, protocol)

    with pytest.raises(
        ZeroDivisionError, match=r"own words\n.*'brittle' failed at 20 dB in run 5 "
    ):
        run(brittle, chunk_size=4, out=tmp_path)
    assert len(list(tmp_path.glob("checkpoints/*.npz"))) == 3
    error = tr.nmse(channels, tr.estimate(capture.received, capture.protocol))["H_d"]
    assert error == pytest.approx(run("ml").nmse[1, 5, 0, 0, 0])


def test_absurd_sizes_get_our_error():
    with pytest.raises(tr.MemoryBudgetError, match="fewer n_runs"):
        run(n_runs=10**12)
