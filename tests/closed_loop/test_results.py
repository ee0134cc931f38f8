"""What results do in a notebook: they index, print and plot."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import OFDM, assert_close, host, quietly

import tucker_ris as tr

SIZES = 3, 2, 4


def closed_loop(channels, **options):
    return tr.simulate(channels, tr.design_protocol(*SIZES, 3, 16, 2), 30, 0, **options)


def test_batched_records_index_as_their_arrays(backend):
    channels = tr.rayleigh_channels(*SIZES, (2, 3), random_state=0)
    capture = closed_loop(channels)
    result = tr.estimate(capture)
    beams = tr.beamform(result, multiuser=True, weights=[1, 2])
    assert [len(x) for x in (channels, capture, result, beams)] == [2] * 4
    assert [x[:, 1:].batch_shape for x in (channels, capture, result, beams)] == [(2, 2)] * 4
    rates = host(tr.achievable_rate(result, beams)["uplink"])
    assert_close(tr.achievable_rate(result[1, 2], beams[1, 2])["uplink"], rates[1, 2])
    assert f"{rates[1, 2]:.4g} bit/s/Hz" in str(beams[1][2])
    with pytest.raises(TypeError, match="one problem"):
        len(result[0, 0])


def test_a_failure_prints_its_reason():
    capture = closed_loop(tr.rayleigh_channels(*SIZES, random_state=0))
    result = quietly(tr.estimate, capture.received[:, :, ::-1], capture.protocol)
    assert "0 of 1 converged" in repr(result)
    assert result.reason in repr(result)
    assert result.reason in repr(quietly(tr.beamform, result))


def test_one_of_a_batchs_beams_does_not_print_the_others_failures():
    capture = closed_loop(tr.rayleigh_channels(*SIZES, 2, random_state=0))
    capture.received[1] = capture.received[1, :, :, ::-1]
    patterns = np.random.default_rng(0).integers(2, size=(40, 4))
    one_way = tr.simulate_one_way(tr.rayleigh_channels(*SIZES, 2, random_state=0), patterns, 30, 0)
    one_way.received[1] = np.random.default_rng(0).permutation(one_way.received[1], axis=-1)
    for beams in (
        quietly(tr.beamform, quietly(tr.estimate, capture)),
        quietly(tr.beamform_one_way, quietly(tr.estimate_one_way, one_way)),
    ):
        assert beams.converged.tolist() == [True, False]
        assert "failed" not in str(beams[0])
        assert "1 failed: the estimate did not converge" in str(beams[1])


@pytest.mark.parametrize("band", [False, True])
def test_a_printed_estimate_gives_its_expected_error(band, tmp_path):
    channels = tr.delay_line_channels(*SIZES, frequencies=OFDM, random_state=0)
    capture = closed_loop(channels if band else channels[0])
    result = tr.estimate(capture)
    expected = tr.expected_nmse(result, capture.protocol)
    down, up = (10 * np.log10(expected[f"cascade_{x}"]) for x in "du")
    assert f"Expected NMSE:  downlink {down:.1f} dB, uplink {up:.1f} dB" in str(result)
    assert tr.expected_nmse(result) == expected

    copies = [pickle.loads(pickle.dumps(result)), replace(result), tr.to_backend(result)]
    for path in (tmp_path / "estimate.npz", tmp_path / "estimate.mat"):
        tr.save_estimate(path, result)
        copies.append(tr.load_estimate(path))
    for copy in copies:
        assert str(copy) == str(result)
        for key, error in tr.expected_nmse(copy).items():
            assert_close(error, expected[key])


def test_an_estimate_without_its_protocol_prints_both_directions_error_together():
    result = tr.estimate(closed_loop(tr.rayleigh_channels(*SIZES, random_state=0)))
    expected, bare = tr.expected_nmse(result), replace(result, protocol=None)
    printed = float(re.search(r"(-[\d.]+) dB, downlink plus uplink", str(bare))[1])
    assert abs(printed - 10 * np.log10(expected["cascade_d"] + expected["cascade_u"])) < 3
    assert tr.expected_nmse(bare, result.protocol) == expected
    with pytest.raises(ValueError, match="needs the protocol"):
        tr.expected_nmse(bare)


def test_the_picture_of_an_estimate_shows_the_faults():
    pytest.importorskip("matplotlib")
    channels = tr.delay_line_channels(*SIZES, frequencies=OFDM, random_state=0)
    channels.G_u[..., 2] *= 0.1
    capture = closed_loop(channels, hardware=tr.Hardware(phase_walk_deg=20))
    result = tr.estimate(capture, valid_blocks=np.arange(16) != 5)
    residual, phases, strength, delays = result.plot().axes
    assert 5 not in residual.lines[0].get_xdata()
    assert abs(residual.lines[0].get_ydata()).max() < 1.5
    assert_close(phases.lines[0].get_ydata(), np.degrees(np.delete(result.block_phase, 5)))
    assert strength.lines[1].get_ydata()[2] < -12
    assert len(delays.lines) == 4


def test_pictures_of_one_way_results():
    pytest.importorskip("matplotlib")
    patterns = np.random.default_rng(0).integers(2, size=(40, 6))
    fit = tr.estimate_one_way(
        tr.simulate_one_way(tr.rayleigh_channels(1, 1, 6, 2, random_state=0), patterns, 30, 0)
    )
    assert len(fit[0].plot().axes) == 3
    beams = tr.beamform_one_way(fit)[1]
    assert (beams.plot(shape=(3, 2)).axes[0].images[0].get_array() == beams.ris.reshape(3, 2)).all()
    with pytest.raises(ValueError, match="Choose one"):
        fit.plot()
