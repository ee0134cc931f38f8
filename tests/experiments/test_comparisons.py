"""What makes a comparison fair: each scheme's own training, equal powers, and the same instant."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from helpers import db, quietly

import tucker_ris as tr
from tucker_ris.experiments._rates import training_slots

SMALL = {"n_bs": 3, "n_ut": 2, "n_ris": 4, "n_slots": 3, "n_blocks": 16, "n_codes": 2}
BUDGET = tr.LinkBudget(power_dbm=(10, 3), bandwidth=1e6)
LOSSY = {"model": "rayleigh", "path_loss_db": 50}


def study_of(estimators, **options):
    defaults = {"protocol": SMALL, "n_runs": 3, "n_jobs": 1, "progress": False}
    return tr.sweep(estimators, **defaults | options)


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("tucker_ris.experiments._sweep.can_plot", lambda: False)


@pytest.mark.parametrize(("K", "feedback"), [(16, 128), (96, 768), (512, 768)])
def test_fdd_feeds_back_its_samples_or_its_estimate_whichever_is_shorter(K, feedback):
    sizes = {"n_bs": 8, "n_ut": 4, "n_ris": 256, "n_slots": 8, "n_blocks": K, "n_codes": 4}
    assert training_slots(sizes, "fdd_ml", True, False) == 2 * 8 * K + feedback


def test_stored_net_rates_are_replaced_whole(tmp_path):
    """A folder stores gross rates. Its table of net rates may be from any earlier charge."""
    short = {"FDD": {"method": "fdd_omp"}}
    options = {"rates": {"coherence_slots": 100}, "out": tmp_path, "bound": False}
    options["protocol"] = SMALL | {"n_ris": 16, "n_blocks": 5, "patterns": "random_phase"}
    study_of(short, snr_db=10, **options)
    table = tmp_path / "rates.csv"
    table.write_text(table.read_text().replace(",45,", ",70,"))
    study = study_of(short, snr_db=[10, 20], **options)
    rows = [x for x in csv.DictReader(table.read_text().splitlines()) if x["estimator"] == "FDD"]
    assert {row["training_slots"] for row in rows} == {"45"}
    assert len(rows) == 8
    assert study.rate_table == tr.load_study(tmp_path).rate_table


def test_an_own_protocol_gives_what_a_study_of_its_own_gives(tmp_path):
    own = {"n_blocks": [5, 8], "patterns": "random_phase"}
    estimators = {"FDD": {"method": "fdd_ls_krf", "protocol": own}, "Ours": "ml"}
    options = {"rates": {"coherence_slots": 500}, "snr_db": [10, 20]}
    study = study_of(estimators, out=tmp_path, **options)
    apart = {
        "FDD": study_of({"FDD": "fdd_ls_krf"}, protocol=SMALL | own, **options),
        "Ours": study_of({"Ours": "ml"}, **options),
    }

    def rows(study, label, quantity):
        found = study.select(estimator=label, quantity=quantity)
        found = [{k: x for k, x in row.items() if k != "seconds"} for row in found]
        return sorted(found, key=lambda row: (row["n_blocks"], row["snr_db"]))

    for label, alone in apart.items():
        for quantity in ("cascade_d", "net_rate_u"):
            assert rows(study, label, quantity) == rows(alone, label, quantity)
            assert rows(tr.load_study(tmp_path), label, quantity) == rows(alone, label, quantity)
    assert "random_phase" in str(study)
    lines = study.plot("net_rate_d", x="n_blocks", snr_db=10).axes[0].lines
    assert {x.get_label(): list(x.get_xdata()) for x in lines if x.get_label()[0] in "FOt"} == {
        "FDD": [5, 8],
        "Ours": [16],
        "true channels": [5, 16],
    }

    own["n_blocks"] = [5, 6, 8]  # The study grows, with no warning that something changed.
    grown = study_of(estimators, out=tmp_path, **options)
    np.testing.assert_array_equal(grown.seconds[..., [0, 2, 3]], study.seconds)


def test_an_estimator_that_overrides_an_axis_has_one_row():
    estimators = {"A": "fdd_ls", "B": {"method": "fdd_ls", "protocol": {"n_blocks": 5}}}
    rows = study_of(estimators, protocol=SMALL | {"n_blocks": [8, 16]}).select(quantity="cascade_d")
    assert [(x["estimator"], x["n_blocks"]) for x in rows] == [("A", 8), ("B", 5), ("A", 16)]


def test_a_budget_gives_each_end_its_power_in_every_run():
    """Against the simulator's own budget, which scales the protocol and not the noise."""
    channels, capture = tr.draw_run(2, protocol=SMALL, channels=LOSSY, budget=BUDGET, power_dbm=20)
    physical = tr.simulate(channels, capture.protocol, budget=replace(BUDGET, power_dbm=(20, 13)))
    gains = [
        abs(getattr(physical.protocol, x) / getattr(capture.protocol, x)).max() ** 2
        for x in ("pilots", "code")
    ]
    scaled = np.ravel(capture.noise_variance) * np.cumprod(gains)
    np.testing.assert_allclose(scaled, BUDGET.noise_variance, rtol=1e-9)


def test_power_is_the_axis_of_a_study_with_a_budget(tmp_path):
    options = {"channels": LOSSY, "budget": BUDGET, "power_dbm": [20, 30], "rates": True}
    study = study_of(["ml", "fdd_ls", "fdd_ls_krf_awgn"], out=tmp_path, **options)
    for label in ("ml", "fdd_ls", "fdd_ls_krf_awgn"):
        low, high = study.select(estimator=label, quantity="cascade_u")
        assert (low["power_dbm"], high["power_dbm"], "snr_db" in low) == (20, 30, False)
        assert low["mean_db"] - high["mean_db"] == pytest.approx(10, abs=0.7)
    channels, _ = tr.draw_run(0, protocol=SMALL, channels=LOSSY)
    budget = replace(BUDGET, power_dbm=(20, 13))
    beams = tr.beamform(channels, budget.noise_variance, budget.power)
    best = tr.achievable_rate(channels, beams, budget)["uplink"]
    assert study.reference_rate[0, 0, 0, 1] == pytest.approx(best[0], rel=1e-2)
    # Least squares has the error of its noise: sigma^2 L / (P K T) in each of M L N entries.
    noise = budget.noise_variance[1] / budget.power[1] * 2 / (16 * 3) * 3 * 2 * 4
    bound = study.one_way_bound[0, 0, 0, 5] * (abs(channels.cascade_u) ** 2).sum()
    # Rank one keeps M + L - 1 of them. That bound is estimated from random draws.
    assert db(bound / noise) == pytest.approx(db((3 + 2 - 1) / (3 * 2)), abs=0.4)
    singly = study_of(["ml"], chunk_size=1, **options)
    np.testing.assert_allclose(singly.nmse[:, :, 0], study.nmse[:, :, 0], rtol=1e-3)
    assert "dBm" in study.plot().axes[0].get_xlabel()
    assert "dBm" in str(tr.load_study(tmp_path))


def test_moving_channels_are_scored_at_the_last_block():
    seen = []

    def mine(received, patterns, pilots, times):
        seen.append(times)
        return tr.estimate_one_way(received, patterns, pilots).cascade

    channels = {"model": "rayleigh", "speed": [0, 1, 3]}
    options = {"channels": channels, "snr_db": 60, "slot_seconds": 1e-5}
    study = quietly(study_of, ["fdd_ls", mine], **options)
    np.testing.assert_allclose(seen[0], 6e-5 * np.arange(-15, 1), atol=1e-15)
    still, slow, fast = (
        x["mean_db"] for x in study.select(estimator="fdd_ls", quantity="cascade_d")
    )
    assert still == pytest.approx(study_of("fdd_ls", snr_db=60).table[0]["mean_db"])
    assert fast - slow == pytest.approx(db(9), abs=0.5)  # The error is linear in the speed.

    options["channels"] = {"model": "rayleigh", "speed": 3}
    truth, capture = tr.draw_run(0, protocol=SMALL, **options | {"snr_db": np.inf})
    still = tr.simulate(truth, capture.protocol).received
    np.testing.assert_allclose(capture.received[..., -1, :], still[..., -1, :], atol=1e-9)
    assert not np.allclose(capture.received[..., 0, :], still[..., 0, :], atol=1e-3)


def test_a_study_takes_sampled_walks():
    model = tr.rayleigh_channels(3, 2, 4, batch_shape=2, speed=1, random_state=0)
    at = np.linspace(0, 0.02, 9)
    G_d, G_u = (np.stack([getattr(model.at_time(t), x) for t in at], 1) for x in ("G_d", "G_u"))
    walks = tr.MovingChannels.from_samples(model.start.H_d, G_d, model.start.H_u, G_u, times=at)
    truth, _ = tr.draw_run(1, protocol=SMALL, channels=walks, times=np.linspace(0, 0.01, 16))
    np.testing.assert_allclose(truth.G_u[0], G_u[1, 4])
    with pytest.raises(ValueError, match=r"sampled from 0 to 0\.02 s"):
        study_of("ml", channels=walks, slot_seconds=1e-3)


def test_the_latex_table_has_intervals_and_failures_and_labels_stay_text():
    label = r"50% of A_1 & \input{x} [$] λΔ"
    rates = {"coherence_slots": [200, 400]}
    study = study_of({label: "ml", "FDD": "fdd_ls"}, snr_db=[-30, 20], rates=rates)
    lines = study.to_latex().splitlines()
    assert lines[3].startswith("SNR (dB) & Estimator & Downlink NMSE (dB)")
    row = study.select(quantity="cascade_d")[0]
    mean, low, high = (f"${row[x + '_db']:.1f}$" for x in ("mean", "ci_low", "ci_high"))
    text = r"50\% of A\_1 \& \textbackslash{}input\{x\} {[}\$] $\lambda$$\Delta$"
    assert lines[5].startswith(f"$-30$ & {text} & {mean} [{low}, {high}] & ")
    assert lines[5].endswith(r"& 3 of 3 \\")
    assert lines[6].endswith(r"& unchecked \\")
    mixed = study.to_latex(("cascade_d", "net_rate_d"), snr_db=20, estimator="FDD").splitlines()
    assert [x.split(" & ")[0] for x in mixed[5:-2]] == ["$200$", "$400$"]
    assert mixed[5].split(" & ")[2] == mixed[6].split(" & ")[2] != "--"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimators": {"ml": {"protocol": {"n_ris": 9}}}}, "cannot set n_ris"),
        ({"estimators": {"ml": {"protocol": {"n_block": 9}}}}, "Did you mean 'n_blocks'"),
        ({"estimators": {"ml": {"protocol": {"n_blocks": 2}}}}, "K=2"),
        (
            {"estimators": {"ml": {"protocol": {"bits": 1}}}, "protocol": tr.design_protocol()},
            "dict",
        ),
        ({"power_dbm": 3}, "needs a budget"),
        ({"budget": BUDGET, "snr_db": 3}, "give power_dbm"),
        ({"budget": {"bandwith": 1}}, "Did you mean 'bandwidth'"),
        ({"budget": BUDGET, "rates": {"snr_db": 3}}, "leave snr_db out"),
        ({"channels": {"model": "rayleigh", "speed": 1}}, "give slot_seconds"),
        ({"times": [0, 1]}, "times"),
        ({"times": range(16), "slot_seconds": 1}, "not both"),
    ],
)
def test_a_wrong_comparison_is_refused_before_any_work(options, words):
    with pytest.raises(ValueError, match=words):
        study_of(**{"estimators": "ml"} | options)
