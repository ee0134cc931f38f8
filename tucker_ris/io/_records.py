"""Loading and saving captures, channels and estimates."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files import PathLike
from ..backend import config_context, from_host, to_backend, to_numpy
from ..estimation._result import Estimate
from ..link._channels import CHANNEL_LAYOUTS, Channels
from ..link._protocol import PROTOCOL_LAYOUTS, Protocol
from ..link._simulation import Capture
from ._container import Container, open_container, option, write_container
from ._layout import arrange, check_axes, settle
from ._variable import DEFAULT_MAX_BYTES

Names = Mapping[str, str | None] | None
Axes = Mapping[str, str] | None

_CAPTURE = {"received": "BMTKP", **PROTOCOL_LAYOUTS, "noise_variance": "EB"}
_CHANNELS = {name: f"B{layout}" for name, layout in CHANNEL_LAYOUTS.items()}
_COUNTS = ("status", "n_iter", "n_starts")


def _check_type(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be of type {kind.__name__}, got {type(value).__name__}.")


def _host(record: object, names: Any) -> dict[str, NDArray[Any]]:
    values = {name: getattr(record, name) for name in names}
    return {
        name: np.stack([to_numpy(x) for x in value])
        if isinstance(value, tuple)
        else to_numpy(value)
        for name, value in values.items()
        if value is not None
    }


def _variances(pair: NDArray[Any]) -> tuple[Any, Any]:
    with config_context(precision="double"):
        return to_backend(pair[0]), to_backend(pair[1])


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


def load_capture(
    path: PathLike, *, names: Names = None, axes: Axes = None, max_bytes: float = DEFAULT_MAX_BYTES
) -> Capture:
    """Read a capture from an ``.npz`` file, or a MAT-file of version 6, 7 or 7.3.

    The file holds ``received``, ``pilots``, ``code``, ``ris_downlink``, ``ris_uplink`` and
    optionally ``noise_variance``, at its top level or inside structs. Version 7.3 needs the
    ``matlab`` extra.

    Parameters
    ----------
    path : str or path-like
    names : dict, optional
        Maps our names to the file's, as in ``{"received": "trial.Y"}``. ``None`` ignores
        ``noise_variance``.
    axes : dict, optional
        Maps our names to the order of the file's axes, in the letters M, T, K, P, L and N, with
        B for realisations: ``{"received": "MTKPB", "pilots": "TM"}``.
    max_bytes : int
        Refuse, before reading them, arrays that take more as complex128; by default 2 GiB.

    Returns
    -------
    Capture
        On the configured backend and device, in the configured precision.

    Raises
    ------
    FileFormatError

    Examples
    --------
    >>> capture = tr.simulate(tr.rayleigh_channels(), tr.design_protocol(), snr_db=20)
    >>> tr.save_capture(folder / "capture.mat", capture)
    >>> tr.load_capture(folder / "capture.mat").received.shape
    (8, 16, 64, 8)
    """
    words = check_axes(axes, _CAPTURE)
    with open_container(path, max_bytes) as file:
        arrays = file.read(file.locate("capture", list(_CAPTURE)[:-1], ["noise_variance"], names))
    X, C, S_d, S_u = (
        arrange(file, key, arrays[key], words.get(key, layout), layout)
        for key, layout in PROTOCOL_LAYOUTS.items()
    )
    if S_d.shape != S_u.shape:
        remedy = f"If one is transposed, say so, as in {option('axes', 'ris_uplink', 'NK')}."
        raise file.error("ris_downlink and ris_uplink must have one shape (K, N).", remedy)
    received, sizes = arrays["received"], (*X.shape, len(S_d), len(C))
    if "received" in words:
        received = arrange(file, "received", received, words["received"], "BMTKP")
    else:
        received = settle(file, "received", received, "BMTKP", sizes)
    noise = arrays.get("noise_variance", np.zeros(0))  # MATLAB's [] stands for none.
    pair = (
        _variances(_noise(file, noise, words.get("noise_variance"), received.shape[:-4]))
        if noise.size
        else None
    )
    try:
        return Capture(to_backend(received), Protocol(*map(to_backend, (X, C, S_d, S_u))), pair)
    except ValueError as error:
        raise file.error(str(error)) from None


def save_capture(path: PathLike, capture: Capture) -> None:
    """Write a capture atomically, as ``.npz`` or ``.mat`` by the name's ending.

    Parameters
    ----------
    path : str or path-like
    capture : Capture

    Examples
    --------
    >>> capture = tr.simulate(tr.rayleigh_channels(), tr.design_protocol())
    >>> tr.save_capture(folder / "capture.npz", capture)
    """
    _check_type("capture", capture, Capture)
    arrays = _host(capture, ("received", "noise_variance")) | _host(
        capture.protocol, PROTOCOL_LAYOUTS
    )
    write_container(path, arrays)


def _channels(
    file: Container, arrays: Mapping[str, NDArray[Any]], words: Mapping[str, str]
) -> Channels:
    matrices = []
    for key, standard in _CHANNELS.items():
        x = arrays[key]
        matrices.append(arrange(file, key, x, words.get(key, standard[x.ndim < 3 :]), standard))
    H, G = matrices[:2]
    remedy = (
        'Give the layouts, as in axes={"H": "MNB", "G": "LNB"} for realisations last, '
        'or {"H": "NM"} for H transposed.'
    )
    batches = {x.shape[:-2] for x in matrices} - {()}
    if (
        len(batches) > 1
        or H.shape[-1] != G.shape[-1]
        or any(
            a.shape[-2:] != b.shape[-2:] for a, b in zip(matrices[:2], matrices[2:], strict=True)
        )
    ):
        raise file.error("the channels do not have the shapes (..., M, N) and (..., L, N).", remedy)
    unstated = [key for key in _CHANNELS if key not in words and arrays[key].ndim > 2]
    if (
        unstated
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
        return Channels(*map(to_backend, matrices))
    except ValueError as error:
        raise file.error(str(error)) from None


def load_channels(
    path: PathLike, *, names: Names = None, axes: Axes = None, max_bytes: float = DEFAULT_MAX_BYTES
) -> Channels:
    """Read ``H_d``, ``G_d``, ``H_u`` and ``G_u`` from an ``.npz`` file or a MAT-file.

    Parameters
    ----------
    path, names, max_bytes
        As in :func:`load_capture`.
    axes : dict, optional
        As in :func:`load_capture`. The keys ``"H"`` and ``"G"`` stand for both links, so
        ``{"H": "NMB", "G": "LNB"}`` reads H stored N×M, with realisations last.

    Returns
    -------
    Channels

    Examples
    --------
    >>> H, G = np.ones((16, 8, 5)), np.ones((4, 16, 5))
    >>> np.savez(folder / "mine.npz", H_d=H, G_d=G, H_u=H, G_u=G)
    >>> tr.load_channels(folder / "mine.npz", axes={"H": "NMB", "G": "LNB"})
    Channels(M=8, L=4, N=16, batch_shape=(5,))
    """
    given = check_axes(axes, {"H": "BMN", "G": "BLN", **_CHANNELS})
    words = {key: word for key in _CHANNELS if (word := given.get(key, given.get(key[0])))}
    with open_container(path, max_bytes) as file:
        return _channels(file, file.read(file.locate("channels", _CHANNELS, (), names)), words)


def save_channels(path: PathLike, channels: Channels) -> None:
    """Write channels atomically, as ``.npz`` or ``.mat`` by the name's ending.

    Parameters
    ----------
    path : str or path-like
    channels : Channels

    Examples
    --------
    >>> tr.save_channels(folder / "channels.mat", tr.rayleigh_channels(batch_shape=5))
    >>> tr.load_channels(folder / "channels.mat").batch_shape
    (5,)
    """
    _check_type("channels", channels, Channels)
    write_container(path, _host(channels, CHANNEL_LAYOUTS))


def load_estimate(path: PathLike, *, max_bytes: float = DEFAULT_MAX_BYTES) -> Estimate:
    """Read what :func:`save_estimate` or ``tucker-ris estimate`` wrote.

    Parameters
    ----------
    path, max_bytes
        As in :func:`load_capture`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> capture = tr.simulate(tr.rayleigh_channels(random_state=0), tr.design_protocol(), 20, 0)
    >>> tr.save_estimate(folder / "estimate.mat", tr.estimate(capture.received, capture.protocol))
    >>> tr.load_estimate(folder / "estimate.mat")
    Estimate('ml', Channels(M=8, L=4, N=16, batch_shape=()), converged=1/1)
    """
    keys = (*_CHANNELS, *_COUNTS, "misfit", "noise_variance", "snr_db", "gain_error_db", "method")
    with open_container(path, max_bytes) as file:
        arrays = file.read(file.locate("estimate", keys, (), None), text=["method"])
    channels = _channels(file, arrays, {})
    batch = channels.batch_shape

    def shaped(key: str, *shape: int) -> NDArray[Any]:
        if arrays[key].size != math.prod(shape):
            raise file.error(f"{key} must have shape {shape}.")
        return arrays[key].reshape(shape)

    status, n_iter, n_starts = (from_host(shaped(key, *batch).astype("int64")) for key in _COUNTS)
    down, up = shaped("snr_db", 2, *batch)
    return Estimate(
        channels,
        status == 0,
        status,
        n_iter,
        n_starts,
        to_backend(shaped("misfit", *batch)),
        _variances(shaped("noise_variance", 2, *batch)),
        (to_backend(down), to_backend(up)),
        to_backend(shaped("gain_error_db", *batch, channels.G_d.shape[-2])),
        "".join(arrays["method"].ravel()),
    )


def save_estimate(path: PathLike, result: Estimate) -> None:
    """Write an estimate's channels and diagnostics atomically, as ``.npz`` or ``.mat``.

    Parameters
    ----------
    path : str or path-like
    result : Estimate

    Examples
    --------
    >>> capture = tr.simulate(tr.rayleigh_channels(random_state=0), tr.design_protocol(), 20, 0)
    >>> tr.save_estimate(folder / "estimate.npz", tr.estimate(capture.received, capture.protocol))
    """
    _check_type("result", result, Estimate)
    diagnostics = ("converged", *_COUNTS, "misfit", "noise_variance", "snr_db", "gain_error_db")
    words = {
        "method": result.method,
        "reason": np.asarray(result.reason, dtype=str).ravel(),
        "ambiguities": np.array(result.ambiguities),
    }
    write_container(
        path, _host(result.channels, CHANNEL_LAYOUTS) | _host(result, diagnostics) | words
    )
