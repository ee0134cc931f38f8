"""Physical units, from a link budget to a rate; and the memory budget of beamforming."""

import dataclasses
import re
import tracemalloc

import numpy as np
import pytest
from helpers import DATA, db, host, unpack

import tucker_ris as tr
from tucker_ris.cli import main

BUDGET = tr.LinkBudget(power_dbm=(40, 30), bandwidth=1e5, noise_figure_db=(7, 5))


def test_both_ends_transmit_their_power_over_thermal_noise():
    channels = tr.rician_channels(random_state=0, direct_db=0)
    capture = tr.simulate(channels, tr.design_protocol(direct=True), budget=BUDGET, random_state=0)
    H_d, G_d, _, _, X, C, S_d, _ = unpack(channels, capture.protocol)
    heard = [
        abs((channels.D_d + H_d * s @ G_d.T).T @ X) ** 2 + capture.noise_variance[0] for s in S_d
    ]
    assert (abs(X) ** 2).sum(0).mean() == pytest.approx(10)
    assert (abs(C) ** 2 @ np.mean(heard, (0, 2))).mean() == pytest.approx(1)
    assert db(np.array(capture.noise_variance)) + 30 == pytest.approx(
        [-174 + 57, -174 + 55], abs=0.1
    )
    with pytest.raises(ValueError, match="neither snr_db"):
        tr.simulate(channels, capture.protocol, 20, budget=BUDGET)


def test_an_estimate_alone_predicts_the_budgets_rate(precision):
    channels = tr.rician_channels(random_state=0)
    result = tr.estimate(tr.simulate(channels, tr.design_protocol(), budget=BUDGET, random_state=0))
    assert [float(x) for x in result.training_power] == pytest.approx(BUDGET.power, rel=0.05)
    predicted = tr.achievable_rate(result, tr.beamform(result))
    true = tr.achievable_rate(channels, tr.beamform(result, BUDGET), BUDGET)
    for end in true:
        assert float(predicted[end]) == pytest.approx(float(true[end]), rel=0.02)
    with pytest.raises(ValueError, match="no noise level"):
        tr.beamform(channels)


@pytest.mark.parametrize("stated", [True, False])
def test_the_default_commands_predict_the_rate_of_the_training(tmp_path, capsys, stated):
    channels = tr.rician_channels(random_state=0)
    capture = tr.simulate(channels, tr.design_protocol(), 10, 0)
    c, e, b = (str(tmp_path / name) for name in ("c.npz", "e.mat", "b.npz"))
    tr.save_capture(c, capture if stated else dataclasses.replace(capture, noise_variance=None))
    assert main(["estimate", c, "--out", e]) == main(["beamform", e, "--out", b]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"Power: +downlink 0.5 \(27.0 dBm\), uplink .*\nNoise: .*\nSNR: ", printed)
    # The terminal repeats its signal and noise, 10 + 1 times the noise, on 4 antennas in 8 codes.
    power = 0.5, 11 * capture.noise_variance[0] * 4 / 8
    beams = tr.beamform(channels, capture.noise_variance, power)
    best = tr.achievable_rate(channels, beams, capture.noise_variance)
    down, up = map(float, re.findall(r"([\d.]+) bit/s/Hz", printed))
    assert down == pytest.approx(best["downlink"], rel=0.05)
    assert 0.7 * best["uplink"] < up < 1.05 * best["uplink"]
    physical = ["--power-dbm", "40", "30", "--bandwidth", "1e5", "--noise-figure-db", "7", "5"]
    assert main(["beamform", e, "--out", b, *physical]) == 0
    assert "(-117.0 dBm)" in capsys.readouterr().out


def test_an_estimate_without_its_powers_gets_them_from_its_snrs():
    capture = tr.simulate(tr.rician_channels(random_state=0), tr.design_protocol(), 20, 0)
    result = tr.estimate(capture)
    older = dataclasses.replace(result, pilot_power=None, echo_power=None)
    assert abs(db(np.divide(older.training_power, result.training_power))).max() < 1
    assert all(
        (x > 0).all() for x in tr.load_estimate(DATA / "format_2/estimate.mat").training_power
    )


def test_a_direction_may_have_no_power(backend):
    channels = tr.rayleigh_channels(3, 2, 4, random_state=0)
    rates = tr.achievable_rate(channels, tr.beamform(channels, (1, 1), (1, 0)), (1, 1))
    assert host(rates["uplink"]) == 0 < host(rates["downlink"])


def test_beamforming_keeps_to_the_memory_budget():
    channels = tr.rayleigh_channels(32, 2, 64, 100, random_state=0)  # Its cascades take 13 MB.
    with tr.config_context(memory_budget="8M"):
        tracemalloc.start()
        tr.achievable_rate(channels, tr.beamform(channels, (64, 64)), (64, 64))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 8 * 2**20
    with pytest.raises(tr.MemoryBudgetError, match="L = 2000"):
        tr.beamform(tr.rayleigh_channels(8, 2000, 16), (1, 1), multiuser=True)
