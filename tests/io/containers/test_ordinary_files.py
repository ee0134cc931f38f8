"""Files as MATLAB, Octave and other projects really save them."""

import io
import os
import struct

import numpy as np
import pytest
import scipy.io
from helpers import DATA, MATRICES, assert_close, cn, data_file

import tucker_ris as tr
from tucker_ris.cli import main

CAPTURES = ("v7", "v6_unit_pilots", "one_antenna", "appended", "logical_sparse", "with_string")


@pytest.mark.parametrize("name", CAPTURES)
def test_the_command_recovers_each_capture_to_rounding(tmp_path, name):
    path = DATA / f"capture_{name}.mat"
    assert main(["estimate", str(path), "--out", str(tmp_path / "e.mat")]) == 0
    result, capture = tr.load_estimate(tmp_path / "e.mat"), tr.load_capture(path)
    assert max(tr.nmse(tr.load_channels(path), result).values()) < 1e-22
    assert_close(tr.simulate(result.channels, capture.protocol).received, capture.received)


def saved(variables, **options):
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables, **options)
    return stream.getvalue()


@pytest.mark.parametrize("compress", [False, True])
def test_the_last_copy_counts_and_replaces_a_whole_struct(tmp_path, compress):
    old, new = ({n: np.full((2, 3), value) for n in MATRICES} for value in (1.0, 2.0))
    first = saved({"link": old | {"stale": 1}}, do_compression=compress)
    (tmp_path / "c.mat").write_bytes(first + saved({"link": new}, do_compression=compress)[128:])
    assert (tr.load_channels(tmp_path / "c.mat").H_d == 2).all()
    with pytest.raises(tr.FileFormatError, match="lacks stale"):
        tr.load_channels(tmp_path / "c.mat", names={"H": "stale"})


@pytest.mark.filterwarnings("ignore:Duplicate variable name")
def test_octaves_appended_copy_counts():
    path = DATA / "capture_appended.mat"
    # scipy stops at the first copy of a variable that it is asked for, and else reads to the end.
    first = scipy.io.loadmat(path, variable_names=["received"])["received"]
    last = scipy.io.loadmat(path)["received"]
    assert not np.array_equal(first, last)
    assert_close(tr.load_capture(path).received[..., 0], last, 0)


def test_a_variable_that_is_not_needed_never_matters(tmp_path):
    link = {name: cn(np.random.default_rng(0), 2, 3) for name in MATRICES}
    raw = saved({"log": {"huge": np.zeros(10**5)}, "link": {"odd": np.ones((7, 9)), **link}})
    wrong_shape = raw.replace(struct.pack("<ii", 7, 9), struct.pack("<ii", 7, 99))
    (tmp_path / "c.mat").write_bytes(wrong_shape)
    assert_close(tr.load_channels(tmp_path / "c.mat", max_bytes="1k").G_u, link["G_u"], 0)


def test_octaves_logical_sparse_patterns_are_read():
    names = {"H": "on", "G": "on"}
    on = tr.load_channels(DATA / "octave_forms.mat", names=names).H_d
    assert on.tolist() == [[1, 0, 0], [0, 1, 1]]


def test_damage_inside_a_compressed_variable_is_noticed(tmp_path):
    link = {name: cn(np.random.default_rng(0), 20, 30) for name in MATRICES}
    raw = bytearray(saved(link, do_compression=True))
    raw[-500] ^= 1
    (tmp_path / "c.mat").write_bytes(raw)
    with pytest.raises(tr.FileFormatError, match="damaged"):
        tr.load_channels(tmp_path / "c.mat")


def test_home_folder_is_expanded(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    protocol = tr.design_protocol(3, 2, 4)
    tr.save_capture("~/c.npz", tr.simulate(tr.rayleigh_channels(3, 2, 4, random_state=0), protocol))
    (tmp_path / "c.toml").write_text('precision = "double"')
    assert main(["estimate", "~/c.npz", "--out=~/e.npz", "--config=~/c.toml"]) == 0
    assert tr.load_estimate("~/e.npz").converged
    tr.sweep("fdd_ls", n_runs=1, bound=False, out="~/s", progress=False)
    assert tr.load_study("~/s").converged.all()
    assert {x.name for x in tmp_path.glob("[!.]*")} == {"c.npz", "c.toml", "e.npz", "s"}


def test_one_link_serves_both_directions_from_a_folder_or_a_mapping(tmp_path):
    rng = np.random.default_rng(0)
    arrays = {"bs_ris": cn(rng, 5, 4, 3), "ris_ue": cn(rng, 5, 2, 4)}
    for name, x in arrays.items():
        np.save(tmp_path / f"{name}.npy", x)
    (tmp_path / "broken.npy").write_bytes(b"not needed")
    files = {name: tmp_path / f"{name}.npy" for name in arrays}
    for source in (tmp_path, arrays, files):
        found = tr.load_channels(source, names={"H": "bs_ris", "G": "ris_ue"}, axes={"H": "BNM"})
        assert_close(found.H_u, arrays["bs_ris"].swapaxes(1, 2), 0)
        assert_close(found.cascade_d, found.cascade_u, 0)
    with pytest.raises(tr.FileFormatError, match=r'one link.*names={"H"'):
        tr.load_channels(tmp_path)
    with pytest.raises(tr.FileFormatError, match="Give the folder"):
        tr.load_channels(files["bs_ris"])


def test_users_become_rows():
    rng = np.random.default_rng(0)
    H, G, names = cn(rng, 3, 4), cn(rng, 2, 4, 6, 5), {"H": "H", "G": "G"}
    found = tr.load_channels({"H": H, "G": G}, names=names, axes={"G": "LNUB"})
    assert_close(found.G_d[1], np.vstack([G[:, :, user, 1] for user in range(6)]), 0)
    single = tr.load_channels({"H": H, "G": G[0]}, names=names, axes={"G": "NUB"})
    assert_close(single.G_u[1], G[0, :, :, 1].T, 0)


def test_cells_hold_realisations_or_users():
    """H{b} = b ones(2, 3) j, G{u, b} = (10 u + b) ones(1, 3) and g{u} = u ones(3, 1)."""
    path = DATA / "octave_forms.mat"
    assert tr.load_channels(path, names={"H": "H", "G": "H"}).H_d[:, 0, 0].tolist() == [1j, 2j, 3j]
    with pytest.raises(tr.FileFormatError, match="run along 2 axes"):
        tr.load_channels(path, names={"H": "H", "G": "G"})
    found = tr.load_channels(path, names={"H": "H", "G": "G"}, axes={"G": "UBLN"})
    assert found.G_d[:, :, 0].tolist() == [[11, 21], [12, 22], [13, 23]]
    with pytest.raises(tr.FileFormatError, match="realisations or users"):
        tr.load_channels(path, names={"H": "on", "G": "g"})
    users = tr.load_channels(path, names={"H": "on", "G": "g"}, axes={"G": "UN"})
    assert users.G_d.tolist() == [[1, 1, 1], [2, 2, 2]]


def test_cells_of_version_7_3(tmp_path):
    h5py = pytest.importorskip("h5py")
    H = np.arange(24.0).reshape(4, 2, 3)
    with h5py.File(tmp_path / "c.mat", "w", userblock_size=512) as file:
        cells = [file.create_dataset(f"#refs#/{i}", data=x.T).ref for i, x in enumerate(H)]
        cell = file.create_dataset("H", data=np.array(cells)[:, None], dtype=h5py.ref_dtype)
        cell.attrs["MATLAB_class"] = np.bytes_("cell")
    with (tmp_path / "c.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_close(tr.load_channels(tmp_path / "c.mat", names={"H": "H", "G": "H"}).G_u, H, 0)


def test_one_of_a_published_files_unequal_cells():
    path = data_file("wang_isac_channel.mat")
    found = tr.load_channels(
        path, names=dict.fromkeys("HG", "H_total{3}"), axes={"H": "NM", "G": "NL"}
    )
    assert_close(found.H_d, scipy.io.loadmat(path)["H_total"][0, 2].T, 0)


def test_an_output_that_cannot_be_written_is_refused_before_the_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    for out in (tmp_path / "file" / "e.mat", tmp_path / "new" / ("x" * 300 + ".mat")):
        assert main(["estimate", str(DATA / "capture_v7.mat"), "--out", str(out)]) == 2
        printed = capsys.readouterr()
        assert not printed.out
        assert "Cannot write" in printed.err
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize("L", [2, 3])
def test_a_direct_path_in_the_layout_of_simris_is_neither_lost_nor_transposed(tmp_path, L):
    x, path = tr.rayleigh_channels(3, L, 5, random_state=0, direct_db=0), tmp_path / "s.mat"
    scipy.io.savemat(path, {"H": x.H_d.T, "G": x.G_d, "D": x.D_d.T})
    names, axes = {"H": "H", "G": "G"}, {"H": "NM"}
    with pytest.raises(tr.FileFormatError, match=r'{"D": "LM"}'):
        tr.load_channels(path, names=names, axes=axes)
    np.testing.assert_array_equal(
        tr.load_channels(path, names=names, axes=axes | {"D": "LM"}).D_u, x.D_d
    )
    scipy.io.savemat(path, {"H": x.H_d.T, "G": x.G_d, "h_los": x.D_d.T})
    with pytest.warns(UserWarning, match="h_los has the sizes of a direct path"):
        tr.load_channels(path, names=names, axes=axes)
    assert not tr.load_channels(path, names=names | {"D": None}, axes=axes).has_direct


def test_a_file_that_memory_cannot_hold_is_not_called_damaged(tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise MemoryError

    tr.save_channels(tmp_path / "c.npz", tr.rayleigh_channels())
    monkeypatch.setattr(np.lib.format, "read_array", full)
    with pytest.raises(tr.MemoryBudgetError, match="does not fit in this machine"):
        tr.load_channels(tmp_path / "c.npz")


def test_weights_for_each_problem_keep_their_shape_in_a_mat_file(tmp_path):
    channels, weights = tr.rayleigh_channels(2, 1, 3, 4), np.arange(1.0, 5)[:, None]
    tr.save_beams(
        tmp_path / "b.mat", tr.beamform(channels, (1, 1), multiuser=True, weights=weights)
    )
    np.testing.assert_array_equal(tr.load_beams(tmp_path / "b.mat").weights, weights, strict=True)


def test_abandoned_partial_files_are_removed_and_fresh_ones_kept(tmp_path):
    old, fresh = (tmp_path / f".{digit * 32}.partial" for digit in "01")
    old.touch(), fresh.touch(), os.utime(old, (0, 0))
    tr.save_channels(tmp_path / "c.npz", tr.rayleigh_channels())
    assert (old.exists(), fresh.exists()) == (False, True)
