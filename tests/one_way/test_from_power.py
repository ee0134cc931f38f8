"""Fits of received power alone, against the link that gave the powers."""

import numpy as np
import pytest
from bench_simulator import Bench, greedy
from helpers import OUTSIDE, assert_close, db, device, host, quietly
from one_way_links import link, readings

import tucker_ris as tr
from tucker_ris import Status

measured = pytest.mark.skipif(
    not (OUTSIDE / "measured").exists(), reason="the measured data are not here"
)


def test_exact_powers_are_predicted_on_every_backend(precision):
    one, new = link(0, N=6, K=120, direct_db=0), link(1, N=6, K=9).patterns
    loss = np.array([[60], [95]])
    dbm = device(db(one.power(one.patterns)) - loss)
    before = host(dbm).copy()
    fit = tr.estimate_from_power(dbm, device(one.patterns))
    assert host(fit.converged).all()
    assert (host(dbm) == before).all()
    predicted = fit.predict_dbm(device(new))
    assert predicted.dtype == dbm.dtype
    assert_close(10 ** ((host(predicted) + loss) / 20), [one.power(new) ** 0.5] * 2, 0.02)
    beams = tr.beamform_one_way(fit)
    assert one.loss_db(beams.ris[1]) < 0.01
    assert abs(host(beams.gain_db) - one.gain_db(beams.ris[0])).max() < 0.1


@pytest.mark.parametrize(("F", "direct_db"), [(1, 10), (1, -10), (52, 0)])
def test_rounded_readings_with_a_floor_and_gaps_give_nearly_the_best_setting(F, direct_db):
    one = link(7, N=32, K=400, F=F, direct_db=direct_db)
    dbm = readings(one, 7, floor_db=-15)
    dbm[[3, 99, 200]] = np.nan, -128, 0
    fit = tr.estimate_from_power(dbm, one.patterns > 0)
    beams = tr.beamform_one_way(fit)
    assert np.flatnonzero(~fit.valid_blocks).tolist() == [3, 99, 200]
    assert beams.ris.dtype == bool
    assert one.loss_db(2 * beams.ris - 1) < 0.5
    assert abs(beams.gain_db - one.gain_db(2 * beams.ris - 1)) < 1
    assert np.isnan(beams.rate)
    assert np.isfinite(tr.beamform_one_way(fit, 1e-12).rate)


def test_two_states_cannot_predict_a_third():
    one = link(0, N=8, K=100, direct_db=0)
    fit = tr.estimate_from_power(readings(one, 0), one.patterns)
    assert "other states" in str(fit)
    with pytest.warns(UserWarning, match="do not determine"):
        assert np.isnan(fit.predict_dbm(1j * one.patterns[:1]))
    with pytest.raises(ValueError, match="conjugate"):
        tr.beamform_one_way(fit, bits=2)


def test_four_states_show_the_phases():
    one = link(0, patterns=tr.design_patterns(8, 160, bits=2), direct_db=0)
    fit = tr.estimate_from_power(readings(one, 0), one.patterns)
    best = (abs(one.cascade).sum() + abs(one.direct).sum()) ** 2
    assert db(best / one.power(tr.beamform_one_way(fit, bits=6).ris[None])[0]) < 0.2


def test_groups_and_fixed_elements_are_kept():
    S = np.repeat(link(0, N=9, K=150).patterns, 2, 1)
    S[:, :2] = -1
    fit = quietly(tr.estimate_from_power, readings(link(0, patterns=S, direct_db=0), 0), S)
    beams = tr.beamform_one_way(fit)
    assert fit.status == Status.INCOMPLETE_PATTERNS
    assert beams.converged
    assert (beams.ris[::2] == beams.ris[1::2]).all()
    assert beams.ris[0] == -1
    assert "Never switched: element 0, 1" in str(fit)


@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_log_and_a_constant_one_are_flagged(seed):
    one = link(seed, K=200, direct_db=5)
    shuffled = np.random.default_rng(seed).permutation(readings(one, seed))
    with pytest.warns(tr.ConvergenceWarning, match="wrong patterns"):
        fit = tr.estimate_from_power(
            np.stack([shuffled, np.full(200, -50.0)]).astype("f4"), one.patterns
        )
    assert (fit.status == Status.WEAK_SIGNAL).all()
    assert not quietly(tr.beamform_one_way, fit).converged.any()


@pytest.mark.parametrize("block", [20, 200, 360])
def test_a_lost_row_is_found(block):
    one = link(0, K=400, direct_db=5)
    fit = quietly(tr.estimate_from_power, np.delete(readings(one, 0), block), one.patterns[:-1])
    assert fit.status == Status.SLIPPED_LOG
    assert abs(fit.slip_block - block) <= 8


@pytest.mark.parametrize(("K", "direct_db"), [(28, 10), (40, -20)])
def test_too_few_readings_are_flagged(K, direct_db):
    one = link(0, N=32, K=K, direct_db=direct_db)
    fit = quietly(tr.estimate_from_power, readings(one, 0), one.patterns)
    assert fit.status == Status.TOO_FEW_BLOCKS
    assert "surface_shape" in fit.reason


@pytest.mark.parametrize(("K", "snr_db"), [(400, 25), (512, 3)])
def test_a_good_fit_of_few_or_noisy_readings_converges(K, snr_db):
    bench = Bench(0, direct_db=10, snr_db=snr_db, coupling_db=None)
    S = tr.design_patterns(256, K)
    fit = tr.estimate_from_power(bench.rssi(S), S)
    setting = tr.beamform_one_way(fit).ris
    assert bench.true_dbm(setting) > bench.true_dbm(bench.optimum(2)) - 2
    error_db = 20 * np.log10(1 + fit.amplitude_error(setting) / fit.expected_power(setting) ** 0.5)
    assert error_db < 1
    assert db(fit.expected_power(setting)) + 30 < bench.true_dbm(setting) + 3 * error_db


@pytest.mark.parametrize(("side", "budget", "lines"), [(8, 130, 0), (8, 260, 0), (16, 64, 1)])
def test_a_greedy_search_is_named_as_the_cause(side, budget, lines):
    bench, log = Bench(0, shape=(side, side), coupling_db=None, rssi_step=0), []
    read = bench.rssi
    bench.rssi = lambda s: log.append((s.copy(), read(s)[0])) or [log[-1][1]]
    greedy(bench, budget, lines)
    S, dbm = map(np.array, zip(*log, strict=True))
    fit = quietly(tr.estimate_from_power, dbm, S, surface_shape=(side, side) if lines else None)
    assert fit.status == Status.ALIKE_PATTERNS


def test_small_steps_that_reach_every_pattern_are_not_alike():
    count = np.arange(256)
    gray_code = ((count ^ (count >> 1))[:, None] >> np.arange(8) & 1) * 2.0 - 1
    assert tr.estimate_from_power(
        readings(link(0, patterns=gray_code, direct_db=0), 0), gray_code
    ).converged


def test_masked_readings_are_lost_on_every_backend(precision):
    one = link(0, N=6, K=60, direct_db=5)
    dbm = np.ma.array(readings(one, 0).astype(int), mask=np.arange(60) % 20 == 3)
    dbm.data[dbm.mask] = -20
    with_nan = np.where(dbm.mask, np.nan, dbm.data)
    for masked, plain in ((dbm, with_nan), ([dbm, dbm], [with_nan, with_nan])):
        capture = tr.PowerCapture(masked, device(one.patterns))
        np.testing.assert_array_equal(host(capture.power_dbm), plain)
    fit = tr.estimate_from_power(dbm, device(one.patterns))
    assert np.flatnonzero(~host(fit.valid_blocks)).tolist() == [3, 23, 43]
    with pytest.raises(ValueError, match="Leave out those rows"):
        tr.estimate_from_power(dbm, np.ma.masked_less(one.patterns, 0))


@pytest.mark.parametrize("dtype", ["float64", "Float64", "Int64", "object"])
def test_pandas_objects_give_what_arrays_give(dtype):
    pd = pytest.importorskip("pandas")
    one = link(0, N=6, K=60, direct_db=5)
    dbm, S = readings(one, 0), (one.patterns > 0).astype(int)
    dbm[5] = np.nan
    series, frame = pd.Series(dbm).astype(dtype), pd.DataFrame(S).astype({0: "Int64", 1: bool})
    fit = tr.estimate_from_power(series, frame)
    assert_close(fit.cascade, tr.estimate_from_power(dbm, S).cascade, 1e-9)
    assert tr.beamform_one_way(fit).ris.dtype.kind == "i"
    with pytest.raises(ValueError, match="array of numbers"):
        tr.estimate_from_power(series, frame.assign(note="start"))
    frame.iloc[2, 0] = pd.NA
    with pytest.raises(ValueError, match="missing entries"):
        tr.estimate_from_power(series, frame)


def test_bad_input_is_named():
    one = link(0, K=200)
    milliwatts = one.power(one.patterns)
    with pytest.raises(ValueError, match="milliwatts"):
        tr.estimate_from_power(1e-6 * milliwatts, one.patterns)
    with pytest.warns(UserWarning, match="milliwatts|did not converge") as warned:
        tr.estimate_from_power(milliwatts, one.patterns)
    assert "milliwatts" in str(warned[0].message)
    with pytest.warns(UserWarning, match="minus sign|did not converge") as warned:
        tr.estimate_from_power(-readings(one, 0), one.patterns)
    assert "minus sign" in str(warned[0].message)
    with pytest.raises(ValueError, match="no reading"):
        tr.estimate_from_power(np.nan * milliwatts, one.patterns)
    with pytest.raises(ValueError, match="their patterns"):
        tr.estimate_from_power(milliwatts)
    fit = quietly(
        tr.estimate_from_power, np.stack([db(milliwatts), np.nan * milliwatts]), one.patterns
    )
    assert fit.status.tolist() == [Status.CONVERGED, Status.INVALID_DATA]


@measured
def test_measured_surfaces_are_predicted():
    capture = tr.load_one_way_capture(OUTSIDE / "measured" / "one_bit_power.csv")
    assert db(quietly(tr.estimate_from_power, capture).held_out_error) < -18
    nec = np.load(OUTSIDE / "measured" / "nec_power.npz")
    fit = tr.estimate_from_power(nec["power_dbm"][0], np.exp(2j * np.pi * nec["states"] / 7))
    assert db(fit.held_out_error) < -9
