"""What a one-way setting promises, against what it gives on the true channel."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_close, cn, db, device, host, quietly

import tucker_ris as tr


def links(seed, B, K, N, snr_db):
    rng = np.random.default_rng(seed)
    cascade, S = cn(rng, B, N) / N**0.5, rng.choice([-1.0, 1.0], size=(K, N))
    direct = cn(rng, B, 1)
    Y = cascade @ S.T + direct + 10 ** (-snr_db / 20) * cn(rng, B, K)
    fit = quietly(tr.estimate_one_way, device(Y[:, None, None]), device(S), direct=True)

    def true_gain_db(settings):
        power = abs((cascade * host(settings)).sum(-1) + direct[:, 0]) ** 2
        return db(power / (abs(cascade @ S.T + direct) ** 2).mean(-1))

    return fit, true_gain_db


def test_few_spare_patterns_keep_their_promise():
    fit, true_gain_db = links(0, 120, 72, 64, 15)
    beams = quietly(tr.beamform_one_way, fit)
    ok, excess = beams.converged, beams.gain_db - true_gain_db(beams.ris)
    assert ok.sum() > 40
    assert (excess[ok] > 2).mean() <= 0.05
    assert 0.4 < np.std(excess[ok] / beams.gain_error_db[ok]) < 1.6
    # Without the patterns, as from an older file, all directions are shrunk alike.
    blunt = quietly(tr.beamform_one_way, replace(fit, patterns=None))
    assert np.mean(true_gain_db(beams.ris) - true_gain_db(blunt.ris)) > 0.5


def test_the_expected_channel_is_ridge_regression(backend):
    """The oracle has the true variances, which the fit must learn."""
    rng, (K, N) = np.random.default_rng(1), (80, 64)
    S = rng.choice([-1.0, 1.0], size=(K, N))
    Y = S @ cn(rng, N) + 3 + 1.5 * cn(rng, K)
    fit = quietly(tr.estimate_one_way, device(Y[None, None]), device(S), direct=True)
    X = S - S.mean(0)
    ridge = np.linalg.solve(X.T @ X + 1.5**2 * np.eye(N), X.T @ Y)
    beams = quietly(tr.beamform_one_way, fit)
    expected = abs((host(beams.ris) - S.mean(0)) @ ridge + Y.mean()) ** 2
    assert_close(fit.expected_power(beams.ris), np.array(expected), 0.1)
    assert_close(beams.gain_db, db(fit.expected_power(beams.ris) / fit.mean_power))


def test_an_uncertain_gain_is_flagged():
    fit = links(2, 1, 200, 8, 20)[0][0]
    assert tr.beamform_one_way(fit).gain_error_db < 0.2
    doubtful = replace(fit, element_errors=np.full(8, 0.3))
    with pytest.warns(tr.ConvergenceWarning, match="too uncertain"):
        beams = tr.beamform_one_way(doubtful)
    assert (beams.status, bool(beams.gain_error_db > 1.2)) == (tr.Status.UNCERTAIN_GAIN, True)


def test_only_what_was_stated_is_printed():
    fit = links(3, 1, 100, 8, 20)[0][0]
    plain = str(tr.beamform_one_way(fit))
    assert not any(word in plain for word in ("dBm", "Power:", "Noise:"))
    assert "the transmit power of the measurement, and that the fit's residual is" in plain
    stated = str(tr.beamform_one_way(fit, noise_variance=1e-3, power=0.1))
    assert all(x in stated for x in ("0.1 (20.0 dBm)", "0.001 (0.0 dBm)", "1 (30 dBm) in the meas"))
    assert "residual" not in stated
    with_pilots = replace(fit, pilot_power=np.array(4.0))
    assert "where the pilots had 4" in str(tr.beamform_one_way(with_pilots))
    assert "assumes" not in str(tr.beamform_one_way(with_pilots, 1e-3, 4))
