"""A band, measured states and one-way beams, against exhaustive search and SciPy."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from helpers import OFDM, assert_close, device, host, power
from rate_peers import band_capacity, band_peer

import tucker_ris as tr

STATES = np.array([0.84 * np.exp(0.6j), 0.3 * np.exp(1.2j), 0.7 * np.exp(-0.9j), 0.95])


def band(seed=0, batch=(), N=6, **options):
    return tr.delay_line_channels(
        3, 2, N, batch, frequencies=4 * OFDM[::2], random_state=seed, **options
    )


def link(channels):
    return [host(x) for x in (channels.H_d, channels.G_d, channels.D_d)]


def test_one_setting_for_the_band(precision):
    channels = band(batch=2, direct_db=-5)
    beams = tr.beamform(channels, (20, 20), (2, 3))
    assert (tuple(beams.ris_downlink.shape), tuple(beams.precoder_downlink.shape)) == (
        (2, 6),
        (2, 8, 3, 2),
    )
    assert_close(power(beams.precoder_uplink, (2, 3)).mean(1), [3, 3], 1e-5)
    rates = host(tr.achievable_rate(channels, beams, (20, 20))["downlink"])
    for rate, one, s in zip(rates, channels, host(beams.ris_downlink), strict=True):
        assert rate == pytest.approx(band_capacity(s, *link(one), 0.1)[0], rel=1e-4)
        assert rate > 0.997 * band_peer(*link(one), 0.1, 4)[0]
    assert_close(tr.achievable_rate(channels[1], beams[1], (20, 20))["downlink"], rates[1], 1e-5)


@pytest.mark.parametrize("options", [{}, {"multiuser": True}, {"surface": "shared", "bits": 2}])
def test_equal_subcarriers_give_the_narrowband_rate(options):
    one = tr.rayleigh_channels(3, 2, 6, random_state=0)
    flat = tr.Channels(one.H_d, one.G_d, one.H_u, np.stack([one.G_u] * 4), frequencies=OFDM[:4])
    narrow, wide = (
        tr.achievable_rate(x, tr.beamform(x, (3, 3), **options), (3, 3)) for x in (one, flat)
    )
    assert sum(wide.values()) == pytest.approx(sum(narrow.values()), rel=2e-3)


def test_users_share_their_power_across_the_band():
    channels = band(1)
    beams = tr.beamform(channels, (30, 30), multiuser=True, weights=[1, 2])
    assert power(beams.precoder_downlink) / 8 <= 1
    assert (power(beams.precoder_uplink, (0, 1)) / 8 <= 0.5).all()
    even = replace(beams, precoder_uplink=np.stack([np.eye(2) * 0.5**0.5] * 8))
    assert (
        tr.achievable_rate(channels, beams, (30, 30))["uplink"]
        > 1.01 * tr.achievable_rate(channels, even, (30, 30))["uplink"]
    )


def test_beams_of_ones_own_on_a_band():
    channels = band(batch=3)
    beams = tr.beamform(channels, (5, 5))
    own = tr.Beams(
        beams.ris_downlink, beams.ris_uplink, beams.precoder_downlink, beams.precoder_uplink
    )
    assert_close(tr.achievable_rate(channels, own, (5, 5))["uplink"], beams.prediction.rate[:, 1])
    with pytest.raises(ValueError, match="for a band"):
        tr.achievable_rate(replace(channels, frequencies=None), beams, (5, 5))


def test_states_against_every_setting(backend):
    channels = band(2, N=4, direct_db=-3)
    beams = tr.beamform(channels, (4, 4), states=device(STATES))
    assert np.isin(host(beams.ris_downlink), STATES).all()
    best = max(
        band_capacity(np.array(s), *link(channels), 0.25)[0]
        for s in itertools.product(STATES, repeat=4)
    )
    assert float(tr.achievable_rate(channels, beams, (4, 4))["downlink"]) == pytest.approx(best)


@pytest.mark.parametrize("kind", [bool, np.uint8, np.int64, float])
def test_a_one_way_setting_is_the_best_in_the_users_coding(backend, kind):
    channels, S = (
        band(3, direct_db=0),
        np.random.default_rng(0).integers(2, size=(30, 6)).astype(kind),
    )
    patterns = S if backend.backend == "numpy" else device(S) > 0 if kind is bool else device(S)
    fit = tr.estimate_one_way(tr.simulate_one_way(channels, patterns, direction="downlink"))
    beams = tr.beamform_one_way(fit, 2.0, power=4)
    rates = {
        s: band_capacity(np.array(s), *link(channels), 2)[0]
        for s in itertools.product((0, 1), repeat=6)
    }
    assert beams.ris.dtype == patterns.dtype
    assert tuple(host(beams.ris).astype(int)) == max(rates, key=rates.get)
    assert float(beams.rate) == pytest.approx(max(rates.values()))
    assert power(beams.precoder) / 8 == pytest.approx(4)


def test_continuous_patterns_give_phases_that_add_coherently():
    channels = tr.rayleigh_channels(1, 1, 8, 2, random_state=0, direct_db=0)
    S = np.exp(2j * np.pi * np.random.default_rng(0).random((20, 8)))
    fit = tr.estimate_one_way(tr.simulate_one_way(channels, S))
    amplitude = abs(channels.cascade_u).sum((1, 2)) + abs(channels.D_u[:, 0, 0])
    assert_close(tr.beamform_one_way(fit, 1).rate, np.log2(1 + amplitude**2), 1e-5)
    assert np.allclose(tr.beamform_one_way(fit, 1, bits=2).ris ** 4, 1)
    assert np.isin(tr.beamform_one_way(fit, 1, states=STATES)[1].ris, STATES).all()
    with pytest.raises(ValueError, match="shows no noise"):
        tr.beamform_one_way(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": STATES, "bits": 1}, "not both"),
        ({"states": np.ones((14, 3))}, "vector"),
        ({"states": [1, np.nan]}, "NaN"),
    ],
)
def test_bad_states_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tr.beamform(band(), (1, 1), **options)
