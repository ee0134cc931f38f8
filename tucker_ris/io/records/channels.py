"""Loading and saving channels, in the forms in which people publish them."""

import math
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from ..._checks import check_keys, warn_caller
from ..._files import PathLike
from ...backend import Array, to_backend
from ...link import CHANNEL_LAYOUTS, DIRECT_LAYOUTS, Channels
from ..containers.container import Container, Source, open_container, write_container
from ..containers.layout import arrange, check_axes
from ..containers.variable import DEFAULT_MAX_BYTES
from .common import Axes, Names, band_of, check_type, host_arrays

_LAYOUTS = {"H": "BFMN", "G": "BFULN", "D": "BFMUL"}
_MATRICES = CHANNEL_LAYOUTS | DIRECT_LAYOUTS
_HINT = (
    'Give the layouts, as in axes={"H": "MNB", "G": "LNB"} for realisations last, '
    '{"H": "NM"} for H transposed, or {"G": "ULN"} for an axis of users.'
)


def _for_both_links(name: str, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Spell out the keys, such as ``"H"``, that stand for a matrix of both links."""
    given = check_keys(name, {} if options is None else options, [*_LAYOUTS, *_MATRICES])
    both = {key: given[key[0]] for key in _MATRICES if key[0] in given}
    return both | {key: value for key, value in given.items() if key in _MATRICES}


def _arranged(file: Container, key: str, x: NDArray[Any], word: str) -> NDArray[Any]:
    """Return a matrix in our layout. Users become further rows, user by user."""
    x = arrange(file, key, x, word, _LAYOUTS[key[0]])
    if not {"U", "L"} <= set(word):
        return x
    return (
        x.reshape(*x.shape[:-2], -1) if key[0] == "D" else x.reshape(*x.shape[:-3], -1, x.shape[-1])
    )


def _cell_layout(file: Container, name: str, word: str | None, standard: str) -> str:
    """Return the layout of a cell array, whose cells come first."""
    n_axes, word = file.variables[name].cell_axes, word or standard
    word = word if word[0] in "BU" else "B" + word
    if word[:n_axes] not in ("B", "U", "BU", "UB"):
        raise file.error(
            f"the cells of {name} run along {n_axes} axes.",
            'Say which holds users and which realisations, as in axes={"G": "UBLN"}.',
        )
    return word


def _check_shapes(file: Container, matrices: Mapping[str, NDArray[Any]]) -> None:
    H_d, G_d, H_u, G_u = (matrices[key].shape for key in ("H_d", "G_d", "H_u", "G_u"))
    batches = {x.shape[:-2] for x in matrices.values()} - {()}
    for key in DIRECT_LAYOUTS:
        if key in matrices and matrices[key].shape[-2:] != (H_d[-2], G_d[-2]):
            raise file.error(
                f"{key} does not have the shape (..., M, L).",
                'Give its layout, as in axes={"D": "MLB"} or {"D": "LM"}.',
            )
    if len(batches) > 1 or H_d[-1] != G_d[-1] or (H_d[-2:], G_d[-2:]) != (H_u[-2:], G_u[-2:]):
        raise file.error("the channels do not have the shapes (..., M, N) and (..., L, N).", _HINT)


def _direct_path_of_both_links(file: Container, given: Mapping[str, Any]) -> dict[str, str]:
    """Where one H serves both directions, so does a variable called D beside it."""
    H = given.get("H_d")
    if not isinstance(H, str) or given.get("H_u") != H:
        return {}
    beside = [f"{name.rpartition('.')[0]}.D".lstrip(".") for name in file.matches(H, ())]
    found = [name for name in beside if name in file.variables and name not in given.values()]
    return dict.fromkeys(DIRECT_LAYOUTS, found[0]) if found else {}


def _check_direct_path(
    file: Container,
    matrices: Mapping[str, NDArray[Any]],
    found: Mapping[str, str],
    words: Mapping[str, str],
    given: Mapping[str, Any],
) -> None:
    """In a file with names of its own, a direct path may be transposed, or be passed over."""
    *batch, M, _ = matrices["H_d"].shape
    L, paths = matrices["G_d"].shape[-2], found.keys() & DIRECT_LAYOUTS.keys()
    for key in sorted(paths):
        if M > 1 and M == L and key not in words and found[key].rpartition(".")[2] != key:
            raise file.error(
                f"the direct path {found[key]} is square, so its rows could be either end.",
                'Give axes={"D": "ML"} if they are the base station\'s antennas, or {"D": "LM"} '
                "if they are the terminal's, as in SimRIS; add B for realisations.",
            )
    if paths or not given or given.keys() & DIRECT_LAYOUTS.keys() or M * L == 1:
        return
    lengths = sorted(n for n in (*batch, M, L) if n > 1)
    for name, x in file.variables.items():
        fits = x.kind == "numeric" and sorted(n for n in x.shape if n > 1) == lengths
        if fits and name not in found.values():
            warn_caller(
                f"{file.path}: {name} has the sizes of a direct path, and was left out. Add "
                f'"D": "{name}" to names to read it, or "D": None to leave it out.'
            )


def _band(file: Container, names: Names, has_axis: bool) -> NDArray[Any] | None:
    """Read the frequencies. Those of a file that is not ours count only beside an axis for them."""
    found = file.locate("frequencies", (), ("frequencies",), names)
    if not found or file.variables[found["frequencies"]].kind != "numeric":
        return None
    if not (names or has_axis or file.is_ours):
        count = math.prod(file.variables[found["frequencies"]].shape)
        shapes = [file.variables[name].shape for name in file.matches("H_d", ())]
        if count < 2 or not any(shape[-3:-2] == (count,) for shape in shapes):
            return None
    return band_of(file, file.read(found))


def read_channels(file: Container, names: Names, axes: Axes, frequencies: Any = None) -> Channels:
    layouts = {key: _LAYOUTS[key[0]] for key in _MATRICES}
    words = check_axes(_for_both_links("axes", axes), layouts)
    hint = (
        'For one link that serves both directions, use names={"H": "NAME", "G": "NAME"}, with '
        '"D": "NAME" for a direct path.'
    )
    own = dict(
        check_keys("names", {} if names is None else names, [*_LAYOUTS, *_MATRICES, "frequencies"])
    )
    named_band = {"frequencies": own.pop("frequencies")} if "frequencies" in own else {}
    given = _for_both_links("names", own)
    if frequencies is None:
        frequencies = _band(file, named_band, any("F" in word for word in words.values()))
    if not given.keys() & DIRECT_LAYOUTS.keys():
        given |= _direct_path_of_both_links(file, given)
    if frequencies is None and any("F" in word for word in words.values()):
        raise file.error(
            "an axis F of subcarriers needs frequencies.",
            'Give them as frequencies=..., or with names={"frequencies": "NAME"}.',
        )
    found = file.locate("channels", CHANNEL_LAYOUTS, DIRECT_LAYOUTS, given, hint)
    # MATLAB's [] stands for a blocked path.
    found = {k: x for k, x in found.items() if k[0] != "D" or 0 not in file.variables[x].shape}
    arrays, matrices = file.read(found), {}
    cells = {key for key, name in found.items() if file.variables[name].cell_axes}
    if "G_d" in cells - set(words) and arrays["H_d"].ndim < 3:
        raise file.error(
            f"the cells of {found['G_d']} could be realisations or users.",
            'Say which, with axes={"G": "BLN"} or {"G": "ULN"}.',
        )
    for key, x in arrays.items():
        standard = _MATRICES[key]
        if key in cells:
            if (
                words.get(key) in ("UN", "UBN", "BUN") and 1 in x.shape[-2:]
            ):  # Each cell is one user's row or column vector.
                x = x.reshape(*x.shape[: file.variables[found[key]].cell_axes], -1)
            words[key] = _cell_layout(file, found[key], words.get(key), standard)
        matrices[key] = _arranged(file, key, x, words.get(key, "B" * (x.ndim > 2) + standard))
    _check_shapes(file, matrices)
    _check_direct_path(file, matrices, found, words, given)
    H, G = matrices["H_d"], matrices["G_d"]
    if (
        any(key not in words and x.ndim > 2 for key, x in arrays.items())
        and file.is_matlab
        and not file.is_ours
        and H.shape[-2] in (G.shape[-2], G.shape[-1])
        and (H.shape == G.shape or H.ndim != G.ndim)
    ):
        raise file.error(
            "the realisations could be on the first axis or the last.",
            'Say which, with axes={"H": "BMN", "G": "BLN"} or {"H": "MNB", "G": "LNB"}.',
        )
    try:
        arrays = {key: to_backend(x) for key, x in matrices.items()}
        return Channels(**arrays, frequencies=frequencies)
    except ValueError as error:
        raise file.error(str(error)) from None


def load_known_H(path: Source, max_bytes: float | str = DEFAULT_MAX_BYTES) -> tuple[Array, Array]:
    """Read ``H_d`` and ``H_u`` alone."""
    with open_container(path, max_bytes) as file:
        arrays = file.read(file.locate("known H", ("H_d", "H_u"), (), None))
    return to_backend(arrays["H_d"]), to_backend(arrays["H_u"])


def channel_arrays(channels: Channels) -> dict[str, NDArray[Any]]:
    return host_arrays(channels, (*_MATRICES, "frequencies"))


def version_for(channels: Channels) -> int:
    return 3 if channels.frequencies is not None else 2 if channels.has_direct else 1


def load_channels(
    path: Source,
    *,
    names: Names = None,
    axes: Axes = None,
    max_bytes: float | str = DEFAULT_MAX_BYTES,
    frequencies: Any = None,
) -> Channels:
    """Read ``H_d``, ``G_d``, ``H_u`` and ``G_u`` from an ``.npz`` file or a MAT-file.

    The direct paths ``D_d`` and ``D_u`` are read if they are there. Where ``names`` gives one
    link for both directions, so is a variable called ``D``.

    Parameters
    ----------
    path, max_bytes
        As in :func:`load_capture`.
    names, axes : dict, optional
        As in :func:`load_capture`. The keys ``"H"``, ``"G"`` and ``"D"`` stand for both links. So
        ``names={"H": "Hbr", "G": "Hru"}`` uses one link for both directions, and
        ``axes={"H": "NMB", "G": "LNB"}`` reads H stored N×M, with realisations last. The letter
        U marks an axis of users, which become further rows of G. The cells of a cell array
        are its first axis. The letter F marks the subcarriers.
    frequencies : array, shape (F,), optional
        For a file that lacks them. Otherwise a variable ``frequencies`` makes the channels
        wideband, if they have an axis of that length before their matrices, or one marked F.

    Returns
    -------
    Channels

    See Also
    --------
    save_channels, with_direct_path, frequency_response

    Examples
    --------
    >>> H, G = np.ones((16, 8, 5)), np.ones((4, 16, 5))
    >>> np.savez(folder / "mine.npz", H_d=H, G_d=G, H_u=H, G_u=G)
    >>> tr.load_channels(folder / "mine.npz", axes={"H": "NMB", "G": "LNB"})
    Channels(M=8, L=4, N=16, batch_shape=(5,))
    """
    with open_container(path, max_bytes) as file:
        return read_channels(file, names, axes, frequencies)


def save_channels(path: PathLike, channels: Channels) -> None:
    """Write channels atomically, as ``.npz`` or ``.mat`` by the name's ending.

    Parameters
    ----------
    path : str or path-like
    channels : Channels

    See Also
    --------
    load_channels

    Examples
    --------
    >>> tr.save_channels(folder / "channels.mat", tr.rayleigh_channels(batch_shape=5))
    >>> tr.load_channels(folder / "channels.mat").batch_shape
    (5,)
    """
    check_type("channels", channels, Channels)
    write_container(path, channel_arrays(channels), version_for(channels))
