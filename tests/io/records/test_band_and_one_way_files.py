"""Files of format 3, the layouts of testbeds and simulators, and the commands."""

import dataclasses

import numpy as np
import pytest
from helpers import DATA, OFDM, assert_close, cn, db, error_after_a_phase, host, public_layout
from scipy.io import loadmat, savemat

import tucker_ris as tr
from tucker_ris.cli import main
from tucker_ris.io import load_states

SUFFIXES = pytest.mark.parametrize("suffix", [".npz", ".mat"])


def assert_same(loaded, original):
    assert type(loaded) is type(original)
    for field in dataclasses.fields(original):
        one, two = getattr(loaded, field.name), getattr(original, field.name)
        if dataclasses.is_dataclass(two):
            assert_same(one, two)
        elif field.name == "prediction":
            np.testing.assert_equal(one, two)
        else:
            assert np.shape(one) == np.shape(two), field.name
            assert getattr(one, "dtype", None) == getattr(two, "dtype", None), field.name
            np.testing.assert_equal(one, two, field.name)


@SUFFIXES
@pytest.mark.parametrize(("batch", "F"), [((), 4), ((2,), 4), ((1,), 1)])
def test_wideband_records_come_back_whole(tmp_path, suffix, batch, F):
    path = tmp_path / f"x{suffix}"
    channels = tr.delay_line_channels(
        3, 2, 4, batch, frequencies=OFDM[:F], random_state=0, direct_db=0
    )
    capture = tr.simulate(channels, tr.design_protocol(3, 2, 4, 3, 16, 2, direct=True), 30, 0)
    result = tr.estimate(capture)
    beams = tr.beamform(result, multiuser=True, weights=[1, 2])
    for kind, record in {
        "channels": channels,
        "capture": capture,
        "estimate": result,
        "beams": beams,
    }.items():
        getattr(tr, f"save_{kind}")(path, record)
        assert_same(getattr(tr, f"load_{kind}")(path), record)


@SUFFIXES
@pytest.mark.parametrize(
    ("batch", "frequencies", "M"),
    [((), None, 1), ((2,), None, 2), ((3,), "unknown", 1), ((2, 3), OFDM[:3], 2)],
)
def test_one_way_records_come_back_whole(tmp_path, suffix, batch, frequencies, M):
    path, S = tmp_path / f"x{suffix}", np.random.default_rng(0).random((24, 4)) < 0.5
    channels = tr.rayleigh_channels(M, M, 4, batch, random_state=0, direct_db=0)
    received = tr.simulate_one_way(channels, S, noise_variance=1e-3, random_state=0).received
    capture = tr.OneWayCapture(
        received, S.astype("u1"), None, 1e-3, np.arange(24) != 3, frequencies
    )
    tr.save_capture(path, capture)
    assert_same(tr.load_one_way_capture(path), capture)
    fit = tr.estimate_one_way(capture, S)
    tr.save_estimate(path, fit)
    assert_same(tr.load_estimate(path), fit)
    beams = tr.beamform_one_way(fit)
    tr.save_beams(path, beams)
    assert_same(tr.load_beams(path), beams)


@SUFFIXES
def test_the_samples_of_format_3_open(suffix):
    folder = DATA / "format_3"
    channels, result = (
        tr.load_channels(folder / f"channels{suffix}"),
        tr.load_estimate(folder / f"estimate{suffix}"),
    )
    assert_close(channels.frequencies, OFDM[:4])
    again = tr.estimate(tr.load_capture(folder / f"capture{suffix}"))
    assert max(db(tr.nmse(channels, x)["cascade_u"]) for x in (result, again)) < -25
    assert db(tr.expected_nmse(result)["cascade_u"]) < -25
    assert (
        tr.achievable_rate(channels, tr.load_beams(folder / f"beams{suffix}"), (1, 1))["uplink"] > 1
    )
    fit, capture = (
        tr.load_estimate(folder / f"one_way_estimate{suffix}"),
        tr.load_one_way_capture(folder / f"one_way_capture{suffix}"),
    )
    assert_close(fit.predict(capture.patterns), capture.received, 0.1)
    assert (
        tr.load_beams(folder / f"one_way_beams{suffix}").ris == tr.beamform_one_way(fit).ris
    ).all()
    assert tr.load_study(folder / "study").select(quantity="cascade_u")[0]["mean_db"] < -20


@pytest.mark.parametrize("layout", ["FMN", "MNF", "BFMN", "FBNM", "MNBF"])
def test_channels_with_an_axis_of_subcarriers(tmp_path, layout):
    truth = tr.delay_line_channels(
        3, 2, 4, 5 if "B" in layout else (), frequencies=OFDM, random_state=0
    )
    order = ["BFMN"[-len(layout) :].index(letter) for letter in layout]
    savemat(
        tmp_path / "x.mat",
        {"A": truth.H_d.transpose(order), "B": truth.G_d.transpose(order), "f": OFDM},
    )
    options = {"axes": {"H": layout, "G": layout.replace("M", "L")}}
    named = tr.load_channels(
        tmp_path / "x.mat", names={"H": "A", "G": "B", "frequencies": "f"}, **options
    )
    given = tr.load_channels(
        tmp_path / "x.mat", names={"H": "A", "G": "B"}, frequencies=OFDM, **options
    )
    for loaded in (named, given):
        assert_close(loaded.cascade_d, truth.cascade_d)
        assert_close(loaded.frequencies, OFDM)
    with pytest.raises(ValueError, match="needs frequencies"):
        tr.load_channels(tmp_path / "x.mat", names={"H": "A", "G": "B"}, **options)


def test_a_variable_that_only_shares_the_name_is_passed_over(tmp_path):
    H = cn(np.random.default_rng(0), 5, 3, 4)
    np.savez(tmp_path / "x.npz", H_d=H, G_d=H, H_u=H, G_u=H, frequencies=[3.5e9, 3.4e9])
    assert tr.load_channels(tmp_path / "x.npz").frequencies is None


def test_from_a_testbeds_file_to_its_setting(tmp_path, capsys):
    _, columns, S, Y = public_layout(0, 80, 16, 24, snr_db=30)
    Y = Y * np.exp(2j * np.pi * np.random.default_rng(0).random(80))
    Y[:, [3, 40]] = np.nan
    rig, fit, beams = (str(tmp_path / name) for name in ("rig.mat", "fit.mat", "beams.mat"))
    savemat(rig, {"csi": Y.T, "configs": S})
    names = ["--var", "received=csi", "--var", "patterns=configs"]
    for arguments, remedy in (
        (["estimate", rig, *names], "--one-way"),
        (["estimate", rig, "--one-way", *names], "received=KF"),
        (["beamform", rig, *names], f"tucker-ris estimate {rig} --one-way"),
        (["estimate", rig, "--one-way", *names, "--method", "tals"], "--method does not apply"),
    ):
        assert main([*arguments, "--out", fit]) == 2
        assert remedy in capsys.readouterr().err
    assert main(["estimate", rig, "--one-way", *names, "--axes", "received=KF", "--out", fit]) == 0
    assert "without block 3, 40" in capsys.readouterr().out
    assert error_after_a_phase(tr.load_estimate(fit).cascade[:, 0, 0], columns[:, :-1]) < -20
    assert main(["beamform", "--power", "2", fit, "--out", beams]) == 0
    assert "Power:          2 " in capsys.readouterr().out
    ris = loadmat(beams)["ris"]
    assert (ris.dtype, set(ris.ravel())) == (np.uint8, {0, 1})


def test_both_commands_carry_the_band_and_draw_it(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    capture, fit, beams = (
        str(x)
        for x in (DATA / "format_3" / "capture.mat", tmp_path / "fit.npz", tmp_path / "beams.npz")
    )
    (tmp_path / "states.csv").write_text("magnitude_db,phase_deg\n0,0\n-3,120\n-6,-120\n")
    assert main(["estimate", capture, "--out", fit, "--plot", str(tmp_path / "fit.png")]) == 0
    options = ["--states", str(tmp_path / "states.csv"), "--plot", str(tmp_path / "beams.pdf")]
    assert main(["beamform", fit, "--out", beams, *options]) == 0
    assert capsys.readouterr().out.count("F=4") == 2
    assert np.isin(
        host(tr.load_beams(beams).ris_uplink), load_states(tmp_path / "states.csv")
    ).all()
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "beams.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    "text",
    [
        "# A cell\n# volts,magnitude_db,phase_deg\n0,0,0\n1,-6.0206,90\n",
        '\ufeff"Phase (deg)";"Magnitude (dB)"\r\n0;0\r\n90;\u22126,0206\r\n;\r\n',
        "volts,magnitude,phase_deg\nV,,deg\n#N/A,1,0\n# 1,3,45\n2,0.5,90",
        "real\timag\n1\t0\n\n0\t0.5",
    ],
)
def test_states_as_people_save_them(tmp_path, text):
    (tmp_path / "cell.csv").write_bytes(text.encode())
    assert_close(load_states(tmp_path / "cell.csv"), [1, 0.5j], 1e-5)
