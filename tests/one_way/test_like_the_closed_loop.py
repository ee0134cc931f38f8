"""What works on a closed-loop result works on a one-way one."""

import numpy as np
import pytest
from helpers import OFDM, assert_close, db, host, power

import tucker_ris as tr

PATTERNS = np.random.default_rng(0).choice([-1, 1], size=(48, 5))


def measured(channels, direction="uplink", snr_db=25, **options):
    patterns = tr.to_backend(PATTERNS)
    capture = tr.simulate_one_way(channels, patterns, snr_db, 0, direction=direction, **options)
    return capture, tr.estimate_one_way(capture)


@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_errors_and_rates_follow_their_definitions(backend, direction):
    channels = tr.rayleigh_channels(3, 2, 5, 2, random_state=0, direct_db=0, path_loss_db=60)
    capture, fit = measured(channels, direction)
    H, G, D = (host(getattr(channels, f"{name}_{direction[0]}")) for name in "HGD")
    true = np.einsum("bmn,bln->bmln", H, G)
    true, D = (true, D) if direction == "uplink" else (true.swapaxes(1, 2), D.swapaxes(1, 2))
    errors = tr.nmse(channels, fit)
    assert_close(
        errors["cascade"], power(host(fit.cascade) - true, (1, 2, 3)) / power(true, (1, 2, 3))
    )
    assert_close(errors["direct"], power(host(fit.direct) - D, (1, 2)) / power(D, (1, 2)))
    assert errors.keys() == tr.expected_nmse(fit).keys()

    beams, noise = tr.beamform_one_way(fit), host(capture.noise_variance)
    E = (D + np.einsum("brsn,bn->brs", true, host(beams.ris))) @ host(beams.precoder)
    rate = np.log2(1 + np.linalg.svd(E, compute_uv=False) ** 2 / noise[:, None]).sum(1)
    assert_close(tr.achievable_rate(channels, beams, capture.noise_variance)[direction], rate)
    assert_close(tr.achievable_rate(fit, beams, direction=direction)[direction], beams.rate)


def test_a_band_is_scored_as_one_link_without_its_mean_terms():
    channels = tr.delay_line_channels(2, 2, 5, frequencies=4 * OFDM, random_state=0)
    hardware = tr.Hardware(phase_walk_deg=60, delay_jitter_ns=20, gain_jitter_db=3)
    _, fit = measured(channels, "downlink", hardware=hardware)
    assert fit.has_block_phase & fit.has_block_delay & fit.has_block_gain
    error = tr.nmse(channels, fit, direction="downlink")["cascade"]
    assert abs(db(error / tr.expected_nmse(fit)["cascade"])) < 3
    assert tr.nmse(channels, fit, "reference", "downlink")["cascade"] > 10 * error
    beams = tr.beamform_one_way(fit, 0.1)
    rate = tr.achievable_rate(channels, beams, (0.1, 7), direction="downlink")["downlink"]
    assert rate == pytest.approx(beams.rate, rel=0.05)


def test_a_weak_antenna_has_a_larger_expected_error():
    channels = tr.rayleigh_channels(3, 1, 5, random_state=0)
    channels.H_u[1] *= 0.1
    each = tr.expected_nmse(measured(channels, snr_db=35)[1], per_antenna=True)["cascade"]
    strength = power(channels.H_u * channels.G_u, 1)
    assert each.shape == (3, 1)
    assert abs(db(each[1, 0] / each[0, 0]) - db(strength[0] / strength[1])) < 2


@pytest.mark.parametrize("method", ["ls", "ls_krf", "ml"])
@pytest.mark.parametrize("feedback_db", [None, 25])
def test_a_benchmark_estimate_predicts_and_prints_its_error(precision, method, feedback_db):
    channels = tr.rayleigh_channels(4, 3, 6, 8, random_state=0, path_loss_db=80)
    protocol = tr.design_protocol(4, 3, 6, 5, 20, 3, patterns="random_phase")
    capture = tr.simulate_fdd(channels, protocol, 15, 0)
    result = tr.estimate_fdd(capture, protocol, method, feedback_db, 0)
    expected, true = tr.expected_nmse(result), tr.nmse(channels, result)
    for key in ("cascade_d", "cascade_u"):
        assert abs(db(expected[key].mean() / true[key].mean())) < 1.5
    assert (len(result), result[3].batch_shape) == (8, ())
    assert f"Expected NMSE:  downlink {db(expected['cascade_d'][3]):.1f} dB" in str(result[3])


def test_a_benchmark_estimate_of_a_band_is_one_link():
    channels = tr.delay_line_channels(2, 2, 5, 3, frequencies=OFDM, random_state=0)
    protocol = tr.design_protocol(2, 2, 5)
    result = tr.estimate_fdd(tr.simulate_fdd(channels, protocol, 15, 0), protocol, "ls")
    assert (result.batch_shape, result[1].cascade_u.shape) == ((3,), (16, 4, 5))
    ratio = tr.expected_nmse(result)["cascade_u"] / tr.nmse(channels, result)["cascade_u"]
    assert abs(db(ratio)).max() < 1.5


def test_least_squares_without_a_noise_variance_has_an_unknown_error():
    protocol = tr.design_protocol(2, 2, 5)
    capture = tr.simulate_fdd(tr.rayleigh_channels(2, 2, 5, random_state=0), protocol, 15, 0)
    result = tr.estimate_fdd(tr.FddCapture(capture.downlink, capture.uplink, None), protocol)
    assert "downlink unknown, uplink unknown" in str(result)


def test_what_does_not_belong_together_is_named():
    channels, other = (tr.rayleigh_channels(3, 2, n, random_state=0) for n in (5, 6))
    _, fit = measured(channels)
    beams = tr.beamform_one_way(fit)
    for call, message in [
        (lambda: tr.nmse(other, fit), "true uplink has"),
        (lambda: tr.nmse(channels, channels, direction="uplink"), "both directions"),
        (lambda: tr.achievable_rate(other, beams, 1), "N = 6"),
        (lambda: tr.achievable_rate(channels, beams), "no noise level"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.torch
@pytest.mark.parametrize("kind", ["uint16", "uint32", "uint64"])
def test_torch_takes_wide_unsigned_patterns(torch, kind):
    patterns = torch.from_numpy((PATTERNS > 0).astype(kind))
    channels = tr.with_direct_path(tr.rayleigh_channels(1, 1, 5, random_state=0), 0, None, 0)
    assert np.isfinite(host(channels.D_u)).all()  # This takes the product of two complex vectors.
    fit = tr.estimate_one_way(tr.simulate_one_way(channels, patterns, 30, 0))
    assert set(tr.beamform_one_way(fit).ris.tolist()) <= {0, 1}
