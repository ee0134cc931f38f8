"""Loading and saving estimates."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._files import PathLike
from ..backend import Array, from_host, to_backend, to_numpy
from ..estimation import Estimate, OneWayEstimate
from ._channels import channel_arrays, read_channels, version_for
from ._container import open_container, variable_names, write_container
from ._one_way import one_way_arrays, read_one_way
from ._records import check_type, host_arrays, in_double, shaped, variances
from ._variable import DEFAULT_MAX_BYTES

_COUNTS = ("status", "n_iter", "n_starts")
_LEVELS = ("misfit", "noise_variance", "snr_db", "gain_error_db")
# Format 1 has none of these.
_TERMS = ("has_direct", "has_block_phase")
_BY_BLOCK = ("block_phase", "valid_blocks", "corrupt_blocks")
_SWITCHES = ("has_known_H", "calibrated")
# Nor need a file of any format have these.
_POWERS = ("pilot_power", "echo_power")
_DETAILS = ("error_bar", "capture_shape", "block_misfit", "band_errors", *_POWERS)
_ONE_WAY = "held_out_error"  # Only a one-way estimate has it.
_LAST_STATUS_OF_FORMAT_1 = 10


def load_estimate(
    path: PathLike, *, max_bytes: float | str = DEFAULT_MAX_BYTES
) -> Estimate | OneWayEstimate:
    """Read what :func:`save_estimate` or ``tucker-ris estimate`` wrote.

    Parameters
    ----------
    path, max_bytes
        As in :func:`load_capture`.

    Returns
    -------
    Estimate or OneWayEstimate

    See Also
    --------
    save_estimate

    Examples
    --------
    >>> capture = tr.simulate(tr.rayleigh_channels(random_state=0), tr.design_protocol(), 20, 0)
    >>> tr.save_estimate(folder / "estimate.mat", tr.estimate(capture.received, capture.protocol))
    >>> tr.load_estimate(folder / "estimate.mat").channels
    Channels(M=8, L=4, N=16, batch_shape=())
    """
    keys = (*_COUNTS, *_LEVELS, "method")
    with open_container(path, max_bytes) as file:
        if _ONE_WAY in file.variables:
            return read_one_way(file)
        found = file.locate("estimate", keys, (*_TERMS, *_BY_BLOCK, *_SWITCHES, *_DETAILS), None)
        arrays = file.read(found, text=["method"])
        channels = read_channels(file, None, None)
    batch, by_antenna = channels.link_shape, channels.G_d.shape[:-1]

    def shaped_as(key: str, *shape: int) -> Any:
        return shaped(file, arrays, key, *shape)

    status, n_iter, n_starts = (
        from_host(shaped_as(key, *batch).astype("int64")) for key in _COUNTS
    )
    down, up = shaped_as("snr_db", 2, *batch)
    model: dict[str, Any] = {key: bool(shaped_as(key)) for key in _SWITCHES if key in arrays}
    for key in arrays.keys() & {*_TERMS, *_BY_BLOCK}:
        blocks = (arrays[key].size // math.prod(batch),) if key in _BY_BLOCK else ()
        x = shaped_as(key, *batch, *blocks)
        model[key] = to_backend(x) if key == "block_phase" else from_host(x != 0)
    for key, shape in {"error_bar": (), "block_misfit": (-1,), "band_errors": (2, -1)}.items():
        if key in arrays:
            model[key] = to_backend(shaped_as(key, *batch, *shape))
    if "capture_shape" in arrays:
        model["capture_shape"] = tuple(shaped_as("capture_shape", 4).astype(int).tolist())
    if arrays.keys() >= set(_POWERS):
        model["pilot_power"] = in_double(shaped_as("pilot_power", *batch))
        model["echo_power"] = in_double(shaped_as("echo_power", *by_antenna))
    return Estimate(
        channels,
        status == 0,
        status,
        n_iter,
        n_starts,
        to_backend(shaped_as("misfit", *batch)),
        variances(shaped_as("noise_variance", 2, *batch)),
        (to_backend(down), to_backend(up)),
        to_backend(shaped_as("gain_error_db", *by_antenna)),
        "".join(arrays["method"].ravel()),
        **model,
    )


def save_estimate(
    path: PathLike,
    result: Estimate | OneWayEstimate,
    expected_nmse: Mapping[str, Array] | None = None,
) -> None:
    """Write an estimate's channels and diagnostics atomically, as ``.npz`` or ``.mat``.

    Parameters
    ----------
    path : str or path-like
    result : Estimate or OneWayEstimate
    expected_nmse : dict, optional
        From :func:`expected_nmse`. Each entry is stored under ``expected_nmse_`` and its key.

    See Also
    --------
    load_estimate, expected_nmse

    Examples
    --------
    >>> capture = tr.simulate(tr.rayleigh_channels(random_state=0), tr.design_protocol(), 20, 0)
    >>> tr.save_estimate(folder / "estimate.npz", tr.estimate(capture.received, capture.protocol))
    """
    bars = {f"expected_nmse_{key}": to_numpy(x) for key, x in (expected_nmse or {}).items()}
    if isinstance(result, OneWayEstimate):
        return write_container(path, one_way_arrays(result) | bars, 3)
    check_type("result", result, Estimate)
    arrays = host_arrays(result, ("converged", *_COUNTS, *_LEVELS, *_TERMS, *_BY_BLOCK, *_SWITCHES))
    arrays |= host_arrays(result, _DETAILS) | bars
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
    version = max(version_for(result.channels), 1 if is_ideal else 2)
    write_container(path, channel_arrays(result.channels) | arrays | words, version)


def is_estimate(path: PathLike, max_bytes: float | str = DEFAULT_MAX_BYTES) -> bool:
    """Whether a file holds an estimate, and not merely channels."""
    names = variable_names(path, max_bytes)
    return names >= {*_COUNTS, "method"} or _ONE_WAY in names
