"""Loading and saving estimates."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files import PathLike
from ..backend import Array, from_host, to_backend, to_numpy
from ..estimation import Estimate
from ._channels import channel_arrays, read_channels
from ._container import holds, open_container, write_container
from ._records import check_type, host_arrays, in_double, variances
from ._variable import DEFAULT_MAX_BYTES

_COUNTS = ("status", "n_iter", "n_starts")
_LEVELS = ("misfit", "noise_variance", "snr_db", "gain_error_db")
# Format 1 has none of these.
_TERMS = ("has_direct", "has_block_phase")
_BY_BLOCK = ("block_phase", "valid_blocks", "corrupt_blocks")
_SWITCHES = ("has_known_H", "calibrated")
# Nor need a file of any format have these.
_POWERS = ("pilot_power", "echo_power")
_DETAILS = ("error_bar", "capture_shape", *_POWERS)
_LAST_STATUS_OF_FORMAT_1 = 10


def load_estimate(path: PathLike, *, max_bytes: float | str = DEFAULT_MAX_BYTES) -> Estimate:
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
    keys = (*_COUNTS, *_LEVELS, "method")
    with open_container(path, max_bytes) as file:
        found = file.locate("estimate", keys, (*_TERMS, *_BY_BLOCK, *_SWITCHES, *_DETAILS), None)
        arrays = file.read(found, text=["method"])
        channels = read_channels(file, None, None)
    batch = channels.batch_shape

    def shaped(key: str, *shape: int) -> NDArray[Any]:
        if arrays[key].size != math.prod(shape):
            raise file.error(f"{key} must have shape {shape}.")
        return arrays[key].reshape(shape)

    status, n_iter, n_starts = (from_host(shaped(key, *batch).astype("int64")) for key in _COUNTS)
    down, up = shaped("snr_db", 2, *batch)
    model: dict[str, Any] = {key: bool(shaped(key)) for key in _SWITCHES if key in arrays}
    for key in arrays.keys() & {*_TERMS, *_BY_BLOCK}:
        blocks = (arrays[key].size // math.prod(batch),) if key in _BY_BLOCK else ()
        x = shaped(key, *batch, *blocks)
        model[key] = to_backend(x) if key == "block_phase" else from_host(x != 0)
    if "error_bar" in arrays:
        model["error_bar"] = to_backend(shaped("error_bar", *batch))
    if "capture_shape" in arrays:
        model["capture_shape"] = tuple(shaped("capture_shape", 4).astype(int).tolist())
    if arrays.keys() >= set(_POWERS):
        model["pilot_power"] = in_double(shaped("pilot_power", *batch))
        model["echo_power"] = in_double(shaped("echo_power", *batch, channels.G_d.shape[-2]))
    return Estimate(
        channels,
        status == 0,
        status,
        n_iter,
        n_starts,
        to_backend(shaped("misfit", *batch)),
        variances(shaped("noise_variance", 2, *batch)),
        (to_backend(down), to_backend(up)),
        to_backend(shaped("gain_error_db", *batch, channels.G_d.shape[-2])),
        "".join(arrays["method"].ravel()),
        **model,
    )


def save_estimate(
    path: PathLike, result: Estimate, expected_nmse: Mapping[str, Array] | None = None
) -> None:
    """Write an estimate's channels and diagnostics atomically, as ``.npz`` or ``.mat``.

    Parameters
    ----------
    path : str or path-like
    result : Estimate
    expected_nmse : dict, optional
        From :func:`expected_nmse`. Each entry is stored under ``expected_nmse_`` and its key.

    Examples
    --------
    >>> capture = tr.simulate(tr.rayleigh_channels(random_state=0), tr.design_protocol(), 20, 0)
    >>> tr.save_estimate(folder / "estimate.npz", tr.estimate(capture.received, capture.protocol))
    """
    check_type("result", result, Estimate)
    arrays = host_arrays(result, ("converged", *_COUNTS, *_LEVELS, *_TERMS, *_BY_BLOCK, *_SWITCHES))
    arrays |= host_arrays(result, _DETAILS)
    arrays |= {f"expected_nmse_{key}": to_numpy(x) for key, x in (expected_nmse or {}).items()}
    words = {
        "method": result.method,
        "reason": np.asarray(result.reason, dtype=str).ravel(),
        "ambiguities": np.array(result.ambiguities),
    }
    is_ideal = (
        not (result.channels.has_direct or result.has_known_H or result.calibrated)
        and not arrays["has_block_phase"].any()
        and np.all(arrays.get("valid_blocks", True))
        and arrays["status"].max() <= _LAST_STATUS_OF_FORMAT_1
    )
    write_container(path, channel_arrays(result.channels) | arrays | words, 1 if is_ideal else 2)


def is_estimate(path: PathLike, max_bytes: float | str = DEFAULT_MAX_BYTES) -> bool:
    """Whether a file holds an estimate, and not merely channels."""
    return holds(path, (*_COUNTS, "method"), max_bytes)
