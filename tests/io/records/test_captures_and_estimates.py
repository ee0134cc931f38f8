"""Files as users bring them, and the ``estimate`` command."""

import io
import re
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import DATA, MATRICES, SIGNALS, assert_close, cn, data_file, host

import tucker_ris as tr
from tucker_ris.cli import main


def variables(batch=(), sizes=(3, 2, 4, 5, 16, 4), snr_db=30, patterns="auto"):
    protocol = tr.design_protocol(*sizes, patterns=patterns)
    capture = tr.simulate(
        tr.rayleigh_channels(*sizes[:3], batch, random_state=0), protocol, snr_db, 0
    )
    return {"received": capture.received} | {name: getattr(protocol, name) for name in SIGNALS}


def write_v73(path, arrays):
    """Write as MATLAB does: HDF5 behind a 512-byte header, with axes reversed."""
    h5py = pytest.importorskip("h5py")

    def add(group, items):
        for name, x in items.items():
            if isinstance(x, dict):
                add(group.create_group(name), x)
                continue
            x = np.atleast_2d(x).T
            pairs = (
                np.rec.fromarrays([x.real, x.imag], names="real,imag") if np.iscomplexobj(x) else x
            )
            group.create_dataset(name, data=pairs).attrs["MATLAB_class"] = np.bytes_("double")

    with h5py.File(path, "w", userblock_size=512) as file:
        add(file, arrays)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write(folder, kind, arrays, stem="données 数据"):
    path = folder / f"{stem}.{'NPZ' if kind == 'npz' else 'MAT'}"
    if kind == "v73":
        write_v73(path, arrays)
        return path
    with path.open("wb") as stream:
        if kind == "npz":
            np.savez(stream, **arrays)
        else:
            scipy.io.savemat(stream, arrays, do_compression=kind == "v7")
    return path


def assert_holds(capture, arrays, tol=0.0):
    assert_close(capture.received, arrays["received"], tol)
    assert capture.received.dtype == np.complex128
    for name in SIGNALS:
        assert_close(getattr(capture.protocol, name), arrays[name], tol)


KINDS = pytest.mark.parametrize("kind", ["npz", "v6", "v7", "v73"])


@pytest.mark.parametrize("suffix", ["npz", "MAT"])
@pytest.mark.parametrize("batch", [(), (1,), (2,), (2, 1)])
def test_round_trips(precision, tmp_path, suffix, batch):
    path, channels = (
        tmp_path / f"x.{suffix}",
        tr.rayleigh_channels(2, 2, 2, batch, path_loss_db=100, random_state=0),
    )
    tr.save_channels(path, channels)
    assert_close(tr.load_channels(path).cascade_u, channels.cascade_u, 0)
    capture = tr.simulate(channels, tr.design_protocol(2, 2, 2), 30, 0)
    tr.save_capture(path, capture)
    loaded = tr.load_capture(path)
    assert_close(loaded.received, capture.received, 0)
    assert_close(loaded.noise_variance[1], capture.noise_variance[1], 0)
    result = tr.estimate(loaded.received, loaded.protocol, "ml", loaded.noise_variance)
    tr.save_estimate(path, result)
    again = tr.load_estimate(path)
    assert (again.method, again.ambiguities) == (result.method, result.ambiguities)
    assert_close(again.channels.G_u, result.channels.G_u, 0)
    for name in (
        "converged",
        "status",
        "n_iter",
        "n_starts",
        "misfit",
        "gain_error_db",
        "noise_variance",
        "snr_db",
    ):
        for x, y in zip(
            *(v if isinstance(v := getattr(r, name), tuple) else [v] for r in (again, result)),
            strict=True,
        ):
            np.testing.assert_array_equal(host(x), host(y), strict=True)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_files_of_format_version_1_open(suffix):
    capture, channels, result = (
        getattr(tr, f"load_{kind}")(DATA / "format_1" / f"{kind}.{suffix}")
        for kind in ("capture", "channels", "estimate")
    )
    noise = capture.received - tr.simulate(channels, capture.protocol).received
    assert np.mean(abs(noise) ** 2) < 10 * capture.noise_variance[0].max()
    assert result.converged.tolist() == [True, True]
    assert tr.nmse(channels, result)["cascade_d"].max() < 1e-2


@KINDS
def test_number_types_structs_and_extra_variables(tmp_path, kind):
    arrays = variables(patterns=("on_off", "hadamard"))
    arrays["pilots"] = np.eye(3, 5)
    stored = arrays | {
        "received": arrays["received"].astype(np.complex64),
        "pilots": np.eye(3, 5, dtype=np.float32),
        "ris_downlink": arrays["ris_downlink"].real.astype(np.uint8),
        "ris_uplink": arrays["ris_uplink"].real.astype(np.int8),
    }
    if kind != "npz":
        stored = {"trial": {"received": stored.pop("received"), "setup": stored}}
    assert_holds(
        tr.load_capture(write(tmp_path, kind, stored | {"notes": np.arange(3)})), arrays, 1e-7
    )


def test_sparse_patterns_cells_and_objects(tmp_path):
    arrays = variables(patterns="on_off")
    extra = {"log": np.array([{"a": 1}, "text"], dtype=object)}
    assert_holds(tr.load_capture(write(tmp_path, "npz", arrays | extra)), arrays)
    sparse = {"ris_uplink": scipy.sparse.csc_array(arrays["ris_uplink"].real), "noise_variance": []}
    assert_holds(tr.load_capture(write(tmp_path, "v7", arrays | extra | sparse)), arrays)


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (tmp_path / "unpickled", "w")

    path = write(tmp_path, "npz", variables() | {"received": np.array([Marker()])})
    with pytest.raises(tr.FileFormatError, match="received must be a numeric array"):
        tr.load_capture(path)
    assert not (tmp_path / "unpickled").exists()


@KINDS
@pytest.mark.parametrize("batch", [(), (2,)])
def test_dropped_trailing_axis(tmp_path, kind, batch):
    arrays = variables(batch, (3, 1, 4, 5, 16, 1))
    stored = arrays | {"received": arrays["received"][..., 0], "code": arrays["code"][0, 0]}
    assert_holds(tr.load_capture(write(tmp_path, kind, stored)), arrays)


@KINDS
def test_other_names_and_axes_are_suggested_then_accepted(tmp_path, kind):
    arrays = variables((6,))
    stored = dict(arrays, pilots=arrays["pilots"].T, noise_variance=np.arange(12.0).reshape(6, 2))
    stored["Y"] = np.moveaxis(stored.pop("received"), 0, -1)
    path, names = write(tmp_path, kind, stored), {"received": "Y"}
    axes = {"pilots": "TM", "received": "m,t,k,p,b", "noise_variance": "BE"}
    with pytest.raises(
        tr.FileFormatError, match=r"lacks received.*'Y' \(3x5x16x4x6\).*--var received="
    ):
        tr.load_capture(path)
    for left_out in ("received", "noise_variance"):
        with pytest.raises(tr.FileFormatError, match=f"--axes {left_out}=(MTKPB|BE)"):
            tr.load_capture(
                path, names=names, axes={k: v for k, v in axes.items() if k != left_out}
            )
    capture = tr.load_capture(path, names=names, axes=axes)
    assert_holds(capture, arrays)
    assert capture.noise_variance[1].tolist() == [1, 3, 5, 7, 9, 11]


def test_ambiguous_files_are_not_guessed(tmp_path):
    with pytest.raises(
        tr.FileFormatError, match=r"any of a.received, b.received.*--var received=a.received"
    ):
        tr.load_capture(write(tmp_path, "v7", {"a": variables(), "b": variables()}))
    with pytest.raises(tr.FileFormatError, match=r"first axis or its last.*received=BMTKP"):
        tr.load_capture(write(tmp_path, "v7", variables((4,), (4, 2, 2, 4, 4, 4))))
    rng = np.random.default_rng(0)
    path = write(tmp_path, "v7", {name: cn(rng, 4, 16, 9) for name in MATRICES})
    with pytest.raises(tr.FileFormatError, match=r"first axis or the last.*4x16x9.*MNB"):
        tr.load_channels(path)
    assert tr.load_channels(path, axes={"H": "MNB", "G": "LNB"}).batch_shape == (9,)


def test_one_choice_selects_a_whole_struct(tmp_path):
    arrays = variables()
    path = write(tmp_path, "v7", {"a": variables(patterns="random_phase"), "b": arrays})
    assert_holds(tr.load_capture(path, names={"received": "b.received"}), arrays)


@KINDS
def test_channels_with_H_transposed(tmp_path, kind):
    channels = tr.rayleigh_channels(3, 2, 4, random_state=0)
    path = write(
        tmp_path,
        kind,
        {n: getattr(channels, n).T if n[0] == "H" else getattr(channels, n) for n in MATRICES},
    )
    with pytest.raises(tr.FileFormatError, match='"H": "NM"'):
        tr.load_channels(path)
    assert_close(tr.load_channels(path, axes={"H": "NM"}).cascade_d, channels.cascade_d, 0)


def fails(capsys, path, message, *options):
    assert main(["estimate", str(path), "--out", str(path.parent / "out.npz"), *options]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line), line
    assert not (path.parent / "out.npz").exists()


@KINDS
@pytest.mark.parametrize("fraction", [0, 0.002, 0.5, 0.99])
def test_truncated_files(tmp_path, capsys, kind, fraction):
    path = write(tmp_path, kind, variables())
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    fails(capsys, path, "truncated")


def test_wrong_formats(tmp_path, capsys):
    (tmp_path / "text.mat").write_text("# Created by Octave\n" * 20)
    fails(capsys, tmp_path / "text.mat", "neither .* -v7")
    fails(capsys, tmp_path / "absent.mat", "No such file")
    fails(capsys, write(tmp_path, "npz", variables() | {"tucker_ris_format_version": 6}), "Upgrade")


@pytest.mark.parametrize("name", ["wang_isac_channel.mat", "tfocs_v73.mat", "cdl_c_nlos.npz"])
def test_published_files_without_a_capture(tmp_path, capsys, name):
    if "v73" in name:
        pytest.importorskip("h5py")
    (tmp_path / name).write_bytes(data_file(name).read_bytes())
    fails(capsys, tmp_path / name, "found no capture.*The file holds '")


@KINDS
def test_size_limit(tmp_path, capsys, kind):
    arrays = variables()
    fails(
        capsys,
        write(tmp_path, kind, arrays),
        "over the size limit of 8 KiB.*--max-bytes",
        "--max-bytes",
        "8k",
    )
    path = write(tmp_path, kind, arrays | {"big": np.zeros(10**5)})
    assert_holds(tr.load_capture(path, max_bytes=10**5), arrays)
    if kind != "npz":
        fails(
            capsys, write(tmp_path, kind, {"s": arrays}), "over the size limit", "--max-bytes", "8k"
        )


def test_a_header_that_declares_a_huge_array(tmp_path, capsys):
    arrays, header = variables(), io.BytesIO()
    del arrays["received"]
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (2**20, 2**20)}
    )
    with zipfile.ZipFile(path := write(tmp_path, "npz", arrays), "a") as archive:
        archive.writestr("received.npy", header.getvalue())
    fails(capsys, path, "16 TiB, over the size limit of 2 GiB")


def test_estimate_command(tmp_path, capsys):
    capture, out = data_file("capture_v7.mat"), tmp_path / "new" / "é.mat"
    assert main(["estimate", str(capture), "--out", str(out)]) == 0
    printed = capsys.readouterr().out
    for part in (
        "M=4, L=2, N=6, T=5, K=32, P=3",
        "over 120 dB",
        "1 of 1 converged",
        "for each UT antenna",
    ):
        assert part in printed
    assert scipy.io.loadmat(out)["converged"].all()
    assert tr.nmse(tr.load_channels(capture), tr.load_channels(out))["cascade_u"] < 1e-22


def test_a_failed_fit_is_written_and_exits_non_zero(tmp_path, capsys):
    arrays = variables((2,))
    arrays["received"][1] = cn(np.random.default_rng(0), 3, 5, 16, 4)
    assert (
        main(["estimate", str(write(tmp_path, "v7", arrays)), "--out", str(tmp_path / "o.npz")])
        == 1
    )
    assert "1 failed: the data hold no signal" in capsys.readouterr().out
    assert tr.load_estimate(tmp_path / "o.npz").converged.tolist() == [True, False]


def test_the_input_is_never_overwritten(tmp_path, capsys):
    path = write(tmp_path, "npz", variables())
    before = path.read_bytes()
    (tmp_path / "link.npz").symlink_to(path)
    for out in (path, tmp_path / "link.npz", tmp_path / "absent" / ".." / path.name):
        assert main(["estimate", str(path), "--out", str(out)]) == 2
        assert "the capture itself" in capsys.readouterr().err
    assert path.read_bytes() == before


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def broken(stream, **arrays):
        stream.write(b"half")
        raise OSError("disk full")

    (tmp_path / "c.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", broken)
    with pytest.raises(OSError, match="disk full"):
        tr.save_channels(tmp_path / "c.npz", tr.rayleigh_channels())
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
