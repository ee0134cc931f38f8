"""Loading and saving captures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._files import PathLike
from ...backend import to_backend
from ...link import PROTOCOL_LAYOUTS, Capture, OneWayCapture, PowerCapture, Protocol
from ..containers.container import (
    Container,
    Source,
    open_container,
    option,
    write_container,
)
from ..containers.layout import arrange, check_axes, settle
from ..containers.variable import DEFAULT_MAX_BYTES
from .common import Axes, Names, band_of, check_type, host_arrays, times_of, variances
from .fields import record_arrays
from .versions import version_of

_CAPTURE = {"received": "BFMTKP", **PROTOCOL_LAYOUTS, "noise_variance": "EB", "valid_blocks": "BK"}
_OPTIONAL = ("noise_variance", "valid_blocks", "frequencies", "times")


def _noise(
    file: Container, x: NDArray[Any], word: str | None, batch: tuple[int, ...]
) -> NDArray[Any]:
    """Return the noise variances with the two ends on the first axis."""
    if x.size == 2:
        return x.reshape(2)
    shape = tuple(n for n in (2, *batch) if n != 1)
    fits = [
        w
        for w, y in (("EB", x), ("BE", np.moveaxis(np.atleast_1d(x), -1, 0)))
        if y.squeeze().shape == shape
    ]
    # Two problems fit both ways. Only MATLAB's users are likely to mean the second.
    if word is None and "EB" in fits and ("BE" not in fits or file.is_ours or not file.is_matlab):
        word = "EB"
    if word is None or word not in fits:
        remedy = (
            f"Give its layout, as in {option('axes', 'noise_variance', fits[-1])}."
            if fits
            else (f"To ignore it, use {option('names', 'noise_variance', '')}.")
        )
        raise file.error(
            f"noise_variance must be [downlink, uplink], or of shape {(2, *batch)}.", remedy
        )
    return (x if word == "EB" else np.moveaxis(x, -1, 0)).reshape(2, *batch)


def valid_blocks_of(
    file: Container,
    x: NDArray[Any],
    word: str | None,
    received: NDArray[Any],
    batch: tuple[int, ...],
) -> NDArray[Any] | None:
    """Return the (..., K) flags. Without any, a block that is wholly NaN counts as lost.

    ``received`` has the blocks on its last axis.
    """
    K = received.shape[-1]
    if not x.size:
        valid = ~np.isnan(received).all(tuple(range(len(batch), received.ndim - 1)))
        # A problem that is all NaN has not lost blocks: it is invalid, and is reported so.
        valid = valid | ~valid.any(-1, keepdims=True)
        return None if valid.all() else valid
    if x.size == K:
        x = x.reshape(K)
    elif word is not None:
        x = arrange(file, "valid_blocks", x, word, "BK")
    else:
        x = settle(file, "valid_blocks", x, "BK", (K,)) if K in x.shape else x
    if x.shape not in ((K,), (*batch, K)) or not np.isin(x, (0, 1)).all():
        raise file.error(
            f"valid_blocks must hold a 1 or a 0 for each of the {K} blocks, not their numbers."
        )
    return x.astype(bool)


def load_capture(
    path: Source,
    *,
    names: Names = None,
    axes: Axes = None,
    max_bytes: float | str = DEFAULT_MAX_BYTES,
) -> Capture:
    """Read a capture from an ``.npz`` file, or a MAT-file of version 6, 7 or 7.3.

    The file holds ``received``, ``pilots``, ``code``, ``ris_downlink``, ``ris_uplink`` and
    optionally ``noise_variance``, ``valid_blocks``, ``frequencies`` and ``times``, at its top
    level or inside structs. Without ``valid_blocks``, blocks that are wholly NaN count as lost.
    Version 7.3 needs the ``matlab`` extra.

    Parameters
    ----------
    path : str, path-like or dict
        Also a folder of ``.npy`` files, or a dict from names to arrays or to such files.
    names : dict, optional
        Maps our names to the file's, as in ``{"received": "trial.Y"}``. ``None`` ignores
        an optional variable.
    axes : dict, optional
        Maps our names to the order of the file's axes, in the letters M, T, K, P, L and N, with
        B for realisations and F for subcarriers: ``{"received": "MTKPB", "pilots": "TM"}``.
    max_bytes : int or str
        Refuse, before reading them, arrays that take more as complex128; by default 2 GiB.

    Returns
    -------
    Capture
        On the configured backend and device, in the configured precision.

    Raises
    ------
    FileFormatError

    See Also
    --------
    load_one_way_capture, save_capture

    Examples
    --------
    >>> capture = tr.simulate(tr.rayleigh_channels(), tr.design_protocol(), snr_db=20)
    >>> tr.save_capture(folder / "capture.mat", capture)
    >>> tr.load_capture(folder / "capture.mat").received.shape
    (8, 16, 64, 8)
    """
    words = check_axes(axes, _CAPTURE)
    with open_container(path, max_bytes) as file:
        hint = "A one-way capture needs --one-way (in Python, load_one_way_capture)."
        hint = "" if file.matches("code", ()) else hint
        found = file.locate("capture", ["received", *PROTOCOL_LAYOUTS], _OPTIONAL, names, hint)
        arrays = file.read(
            {
                k: x
                for k, x in found.items()
                if k not in ("frequencies", "times") or file.variables[x].kind == "numeric"
            }
        )
    X, C, S_d, S_u = (
        arrange(file, key, arrays[key], words.get(key, layout), layout)
        for key, layout in PROTOCOL_LAYOUTS.items()
    )
    if S_d.shape != S_u.shape:
        remedy = f"If one is transposed, say so, as in {option('axes', 'ris_uplink', 'NK')}."
        raise file.error("ris_downlink and ris_uplink must have one shape (K, N).", remedy)
    received, sizes = arrays["received"], (*X.shape, len(S_d), len(C))
    if "received" in words:
        received = arrange(file, "received", received, words["received"], "BFMTKP")
    else:
        received = settle(file, "received", received, "BMTKP", sizes)
    frequencies = band_of(file, arrays)
    # A file may have an unrelated variable of that name, such as the two carriers.
    stated = file.is_ours or "F" in words.get("received", "") or "frequencies" in (names or {})
    if frequencies is not None and not stated and received.shape[-5:-4] != frequencies.shape:
        frequencies = None
    batch = received.shape[: -4 if frequencies is None else -5]
    noise = arrays.get("noise_variance", np.zeros(0))  # MATLAB's [] stands for none.
    pair = (
        variances(_noise(file, noise, words.get("noise_variance"), batch)) if noise.size else None
    )
    flags = arrays.get("valid_blocks", np.zeros(0))
    valid = valid_blocks_of(
        file, flags, words.get("valid_blocks"), received.swapaxes(-1, -2), batch
    )
    times = times_of(file, arrays, len(S_d), stated="times" in (names or {}))
    try:
        protocol = Protocol(*map(to_backend, (X, C, S_d, S_u)))
        return Capture(to_backend(received), protocol, pair, valid, frequencies, times)
    except ValueError as error:
        raise file.error(str(error)) from None


def save_capture(path: PathLike, capture: Capture | OneWayCapture | PowerCapture) -> None:
    """Write a capture atomically, as ``.npz`` or ``.mat`` by the name's ending.

    Parameters
    ----------
    path : str or path-like
    capture : Capture, OneWayCapture or PowerCapture

    See Also
    --------
    load_capture, load_one_way_capture

    Examples
    --------
    >>> capture = tr.simulate(tr.rayleigh_channels(), tr.design_protocol())
    >>> tr.save_capture(folder / "capture.npz", capture)
    """
    if isinstance(capture, PowerCapture):
        return write_container(path, record_arrays(capture), version_of(capture))
    if isinstance(capture, OneWayCapture):
        arrays = record_arrays(capture)
        leading = "B" * bool(capture.batch_shape) + "F" * (capture.frequencies is not None)
        version = 4 if "valid_subcarriers" in arrays else 3
        return write_container(
            path, arrays | {"layout": f"{leading}RTK"}, version_of(capture, version)
        )
    check_type("capture", capture, Capture)
    arrays = host_arrays(capture, ("received", *_OPTIONAL)) | host_arrays(
        capture.protocol, PROTOCOL_LAYOUTS
    )
    version = 1 if capture.valid_blocks is None else 2
    version = version if capture.frequencies is None else 3
    write_container(path, arrays, version_of(capture, version))
