"""Loading one-way captures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backend import from_host, to_backend
from ..link import UNKNOWN, OneWayCapture
from ._captures import valid_blocks_of
from ._container import Container, Source, open_container, option
from ._layout import arrange, check_axes
from ._records import Axes, Names, band_of, in_double, shaped
from ._variable import DEFAULT_MAX_BYTES

_LAYOUTS = {"received": "BFRTK", "patterns": "KN", "pilots": "ST", "valid_blocks": "BK"}
_OPTIONAL = ("pilots", "frequencies", "valid_blocks", "noise_variance")


def _layout_of(file: Container, x: NDArray[Any], K: int, F: int | None) -> str:
    """Return the layout of samples for which the user gave none, if their shape leaves no doubt."""
    if file.is_ours and "layout" in file.variables:
        return "".join(file.read({"": "layout"}, text=[""])[""].ravel())
    if x.size == K and K in x.shape:
        return "K" if x.ndim < 3 else "RTK" if x.ndim == 3 else "FRTK"
    if x.ndim >= 3 and x.shape[-1] == K:
        return "BFRTK"[-x.ndim :]
    guess = "".join("K" if n == K else "F" for n in x.shape) if x.ndim == 2 else "FRTK"
    if guess in ("FK", "KF") and x.size // K == F:
        return guess
    raise file.error(
        f"received has shape {x.shape}, which does not show its layout; the patterns have K = "
        f"{K} rows.",
        "Give it in the letters B, F, R, T and K, as in "
        f"{option('axes', 'received', guess if 'K' in guess and 'F' in guess else 'KF')}. "
        f"If the patterns are transposed, use {option('axes', 'patterns', 'NK')}.",
    )


def load_one_way_capture(
    path: Source,
    *,
    names: Names = None,
    axes: Axes = None,
    max_bytes: float | str = DEFAULT_MAX_BYTES,
) -> OneWayCapture:
    """Read a one-way capture from an ``.npz`` file or a MAT-file.

    The file holds ``received`` and ``patterns``, and optionally ``pilots``, ``frequencies``,
    ``valid_blocks`` and ``noise_variance``. Without ``valid_blocks``, blocks that are wholly NaN
    count as lost. The patterns keep their type.

    Parameters
    ----------
    path, names, max_bytes
        As in :func:`load_capture`.
    axes : dict, optional
        The order of the file's axes. By default ``received`` is ``"BFRTK"`` or the end of that:
        realisations, subcarriers, receiving antennas, slots and blocks. A layout may leave out axes
        of length one, as in ``{"received": "KF", "patterns": "NK"}``.

    Returns
    -------
    OneWayCapture
        With an axis F and no ``frequencies``, those are ``"unknown"``.

    See Also
    --------
    estimate_one_way, save_capture

    Examples
    --------
    >>> np.savez(folder / "rig.npz", csi=np.ones((600, 242)), configs=np.ones((600, 256), bool))
    >>> names = {"received": "csi", "patterns": "configs"}
    >>> tr.load_one_way_capture(folder / "rig.npz", names=names, axes={"received": "KF"})
    OneWayCapture(R=1, S=1, N=256, T=1, K=600, F=242, batch_shape=())
    """
    words = check_axes(axes, _LAYOUTS, single="RTS")
    with open_container(path, max_bytes) as file:
        hint = "A closed-loop capture needs no --one-way." * bool(file.matches("ris_uplink", ()))
        found = file.locate("one-way capture", ("received", "patterns"), _OPTIONAL, names, hint)
        arrays = file.read(found)
        S = arrange(file, "patterns", arrays["patterns"], words.get("patterns", "KN"), "KN")
        frequencies: Any = band_of(file, arrays)
        count = None if frequencies is None else len(frequencies)
        word = words.get("received") or _layout_of(file, arrays["received"], len(S), count)
    received = arrays["received"].reshape(-1) if word == "K" else arrays["received"]
    received = arrange(file, "received", received, word, "BFRTK")
    for letter, after in (("T", 1), ("R", 2)):
        received = received if letter in word else np.expand_dims(received, -1 - after)
    if "F" in word and frequencies is None:
        frequencies = UNKNOWN
    elif "F" not in word and count == 1:  # The one frequency of a narrowband capture.
        frequencies = None
    batch = received.shape[: -3 if frequencies is None else -4]
    flags, noise, X = (
        arrays.get(k, np.zeros(0)) for k in ("valid_blocks", "noise_variance", "pilots")
    )
    valid = valid_blocks_of(file, flags, words.get("valid_blocks"), received, batch)
    if X.size:
        layout = words.get("pilots", "ST")
        X = arrange(file, "pilots", X, layout, "ST") if len(layout) == 2 else X.reshape(1, -1)
    if noise.size:
        noise = shaped(file, arrays, "noise_variance", *(batch if noise.size > 1 else ()))
    try:
        return OneWayCapture(
            to_backend(received),
            from_host(S),
            to_backend(X) if X.size else None,
            in_double(noise) if noise.size else None,
            valid,
            frequencies,
        )
    except ValueError as error:
        raise file.error(str(error)) from None
