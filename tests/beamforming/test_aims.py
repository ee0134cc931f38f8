"""One setting for several receivers, against exhaustive search on the true channels."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from helpers import OFDM, assert_close, cn, db, device, host, quietly

import tucker_ris as tr
from tucker_ris.beamforming._schemes import Contrast

N = 10
SETTINGS = np.array(list(itertools.product((0, 1), repeat=N)))


class Receivers:
    """Receivers of unequal strength that see the same patterns, at a physical scale."""

    def __init__(self, seed=0, batch=(3,), F=1, antennas=(1, 1), K=120, snr_db=40, N=N):
        rng = np.random.default_rng(seed)
        strength = 1e-4 * np.linspace(1, 1.5, batch[-1]).reshape(-1, 1, 1, 1, 1)
        turn = np.exp(0.1j * np.arange(F)[:, None, None, None] * rng.normal(size=N + 1))
        self.columns = strength * turn * cn(rng, *batch, 1, *antennas, N + 1)
        self.patterns, self.F = rng.integers(2, size=(K, N)), F
        clean = self.channel(self.patterns)
        self.received = clean + 1e-4 * 10 ** (-snr_db / 20) * cn(rng, *clean.shape)

    def channel(self, settings):
        return self.columns[..., :-1] @ (2 * settings.T - 1) + self.columns[..., -1:]

    def powers(self, settings):
        return (abs(self.channel(np.atleast_2d(host(settings)))) ** 2).mean((-4, -3, -2))

    def gains_db(self, setting):
        return db(self.powers(setting)[..., 0] / self.powers(self.patterns).mean(-1))

    def fit(self):
        Y, S = device(self.received), device(self.patterns)
        if self.F > 1:
            return quietly(tr.estimate_one_way, Y, S, frequencies=OFDM[: self.F])
        return quietly(tr.estimate_one_way, Y[..., 0, :, :, :], S)

    def fit_of_powers(self):
        dbm = db((abs(self.received) ** 2).mean((-4, -3, -2))) + 30
        return tr.estimate_from_power(device(dbm), device(self.patterns))


def test_the_weakest_receiver_gets_what_exhaustive_search_gives_it(precision):
    links = Receivers()
    beams = tr.beamform_one_way(links.fit(), serve=[0, 2])
    assert (beams.batch_shape, tuple(beams.ris.shape), bool(beams.converged)) == ((), (N,), True)
    assert set(host(beams.ris).tolist()) == {0, 1}
    best = links.powers(SETTINGS)[[0, 2]].min(0).max()
    assert db(best / links.powers(beams.ris)[[0, 2]].min()) < 0.1
    assert abs(host(beams.gain_db) - links.gains_db(beams.ris)).max() < 0.2
    assert host(beams.gain_db).dtype == {"single": np.float32, "double": np.float64}[precision]


@pytest.mark.parametrize("kind", ["fit", "fit_of_powers"])
@pytest.mark.parametrize("sizes", [{}, {"F": 6}, {"antennas": (2, 3)}])
def test_one_is_served_and_another_avoided(kind, sizes):
    links = Receivers(1, K=300, **sizes)
    beams = tr.beamform_one_way(getattr(links, kind)(), serve=[2], avoid=[0])
    every, (dark, _, served) = links.powers(SETTINGS), links.powers(beams.ris)[:, 0]
    # Where the best null is too deep for the fit to show, 20 dB will do.
    assert db(served / dark) > min(db(every[2] / every[0]).max() - 1, 20)
    assert abs(beams.gain_db[2] - links.gains_db(beams.ris)[2]) < 0.5


def test_a_null_is_promised_no_deeper_than_the_fit_can_show():
    links = Receivers(2, batch=(30, 1), K=100, snr_db=-3, N=32)
    beams = quietly(tr.beamform_one_way, links.fit(), avoid=[0])
    true = np.array([links.gains_db(s)[at, 0] for at, s in enumerate(beams.ris)])
    assert np.median(true) < -12
    over = np.mean(10 ** ((true - beams.gain_db[:, 0]) / 10))
    assert 0.2 < over < 1.3


def test_coupling_that_stripes_add_up_is_allowed_for():
    """Each wave also leaves at the next column or row. The dark receiver is near the normal."""
    rng, column = np.random.default_rng(7), np.arange(64) % 8
    c, S = np.exp(1j * np.outer([1.2, 0.05], column)), rng.choice([-1.0, 1.0], size=(300, 64))

    def channel(s):
        return c @ (s + (0.04 + 0.04j) * s * (np.roll(s, 1, -1) + np.roll(s, 8, -1))).T

    fit = tr.estimate_one_way((channel(S) + 0.3 * cn(rng, 2, 300))[:, None, None], S)
    beams = tr.beamform_one_way(fit, serve=[0], avoid=[1])
    left = abs(channel(beams.ris)[1]) ** 2
    assert left > 10 * fit.noise_variance[1]
    assert abs(beams.gain_db[1] - db(left / fit.mean_power[1])) < 4


def test_phases_make_two_nulls_without_noise(backend):
    rng = np.random.default_rng(3)
    cascade, S = cn(rng, 2, 1, 1, 12), np.exp(2j * np.pi * rng.random((40, 12)))
    fit = tr.estimate_one_way(device(cascade @ S.T + 2), device(S))
    beams = tr.beamform_one_way(fit, avoid=[0, 1])
    assert bool(beams.converged)
    assert_close(abs(beams.ris), np.ones(12))
    assert abs(cascade @ host(beams.ris) + 2).max() < 0.01


def test_a_deep_null_costs_the_served_receiver_little():
    """With free phases, two nulls take four of a hundred degrees of freedom."""
    rng = np.random.default_rng(8)
    cascade, S = cn(rng, 3, 100), np.exp(2j * np.pi * rng.random((130, 100)))
    fit = tr.estimate_one_way((cascade @ S.T)[:, None, None], S)
    alone, beams = (tr.beamform_one_way(fit, serve=[0], avoid=x) for x in (None, [1, 2]))
    assert beams.gain_db[0] > alone.gain_db[0] - 0.3
    assert beams.gain_db[1:].max() < -50


def test_learnt_states_give_a_setting_in_their_numbers(backend):
    rng, responses = np.random.default_rng(9), np.array([1, 0.7j, -0.9j, -0.6 + 0.1j])
    cascade, S = cn(rng, 2, 6), rng.integers(4, size=(150, 6))
    S[:, 4] = 3  # This element is never switched.
    Y = cascade @ responses[S].T + 1 + 0.01 * cn(rng, 2, 150)
    fit = quietly(tr.estimate_one_way, device(Y[:, None, None]), device(S), learn_states=True)
    every = np.array([x for x in itertools.product(range(4), repeat=6) if x[4] == 3])
    powers = abs(cascade @ responses[every].T + 1) ** 2
    each, both = tr.beamform_one_way(fit), tr.beamform_one_way(fit, serve=[0, 1])
    assert host(each.ris).tolist() == every[powers.argmax(1)].tolist()
    assert host(both.ris).tolist() == every[powers.min(0).argmax()].tolist()
    assert abs(host(each.gain_db) - db(powers.max(1) / (abs(Y) ** 2).mean(1))).max() < 0.1
    assert_close(tr.achievable_rate(fit, each)["uplink"], each.rate)
    with pytest.raises(ValueError, match="learnt what its states reflect"):
        tr.beamform_one_way(fit, bits=2)


def test_leading_axes_are_separate_benches():
    links = Receivers(4, batch=(2, 3), F=4, antennas=(1, 2))
    fit, aims = links.fit(), {"serve": np.array([1]), "avoid": -1}
    beams = tr.beamform_one_way(fit, 1e-9, power=[1, 2], **aims)
    assert (beams.serve, beams.avoid) == ((1,), (2,))
    assert (beams.ris.shape, beams.precoder.shape) == ((2, N), (2, 4, 2, 2))
    alone = tr.beamform_one_way(fit[1], 1e-9, power=2, **aims)
    assert (beams[1].ris == alone.ris).all()
    assert_close(beams[1].gain_db, alone.gain_db)
    assert_close(beams.rate[1], np.log2(1 + 2e9 * links.powers(alone.ris)[1, :, 0]), 0.05)
    assert_close(tr.achievable_rate(fit, beams, 1e-9)["uplink"], beams.rate)


def test_the_slope_is_that_of_the_contrast():
    rng = np.random.default_rng(5)
    A, change, z = cn(rng, 4, 3, 1), 1e-6 * cn(rng, 4, 3, 1), np.zeros((4, 0))
    A = A / np.linalg.norm(A, axis=1, keepdims=True) * np.array([2, 2.05, 1, 0.98])[:, None, None]
    for scheme in map(Contrast, (0, 2, 4)):
        rise = (scheme.rate(A + change, z, z) - scheme.rate(A - change, z, z)) / 2
        slope = scheme.slope(A, z, z).by_channel
        assert rise == pytest.approx(2 * np.vdot(slope, change).real, rel=1e-5)


def test_only_the_named_receivers_must_converge():
    links = Receivers(6)
    links.received[1] = cn(np.random.default_rng(0), *links.received[1].shape)
    fit = links.fit()
    assert tr.beamform_one_way(fit, serve=[0], avoid=[2]).converged
    with pytest.warns(tr.ConvergenceWarning, match="estimate did not converge"):
        assert tr.beamform_one_way(fit, serve=[0], avoid=[1]).status == tr.Status.FAILED_ESTIMATE


@pytest.mark.parametrize(
    ("aims", "words"),
    [
        ({"serve": [3]}, "serve has the index 3, but the fit holds 3 receivers"),
        ({"avoid": [-4]}, "avoid has the index -4"),
        ({"serve": [0, 2], "avoid": [-1]}, "Receiver 2 is in both"),
        ({"serve": [], "avoid": []}, "both empty"),
        ({"serve": [True, False, True]}, "indices of receivers"),
        ({"avoid": [0.5]}, "indices of receivers"),
        ({"serve": "0"}, "indices of receivers"),
    ],
)
def test_bad_indices_are_refused(aims, words):
    with pytest.raises(ValueError, match=words):
        tr.beamform_one_way(Receivers().fit(), **aims)


def test_a_fit_with_no_batch_is_receiver_zero():
    fit = Receivers().fit()[0]
    assert tr.beamform_one_way(fit, avoid=[0]).gain_db[0] < -15
    with pytest.raises(ValueError, match="only receiver 0"):
        tr.beamform_one_way(fit, avoid=[1])


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_aims_print_and_are_stored(suffix, tmp_path):
    beams = tr.beamform_one_way(Receivers().fit(), serve=[0], avoid=[2])
    lines = str(beams).splitlines()[-3:]
    assert lines[0].startswith(f"Receiver 0:     {beams.gain_db[0]:+.1f} dB (standard error")
    assert [line.rpartition(")")[2] for line in lines] == [", served", "", ", avoided"]
    tr.save_beams(tmp_path / f"beams.{suffix}", beams)
    stored = tr.load_beams(tmp_path / f"beams.{suffix}")
    assert (str(stored), stored.serve, stored.avoid) == (str(beams), (0,), (2,))
    assert_close(stored.gain_error_db, beams.gain_error_db)
    assert "Receiver 1" in str(replace(stored, gain_error_db=None))
