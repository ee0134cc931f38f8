"""Loading and saving estimates."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files import PathLike
from ..backend import from_host, to_backend
from ..estimation import Estimate
from ._channels import channel_arrays, read_channels
from ._container import open_container, write_container
from ._records import check_type, host_arrays, variances
from ._variable import DEFAULT_MAX_BYTES

_COUNTS = ("status", "n_iter", "n_starts")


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
    keys = (*_COUNTS, "misfit", "noise_variance", "snr_db", "gain_error_db", "method")
    with open_container(path, max_bytes) as file:
        arrays = file.read(file.locate("estimate", keys, (), None), text=["method"])
        channels = read_channels(file, None, None)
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
        variances(shaped("noise_variance", 2, *batch)),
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
    check_type("result", result, Estimate)
    diagnostics = ("converged", *_COUNTS, "misfit", "noise_variance", "snr_db", "gain_error_db")
    words = {
        "method": result.method,
        "reason": np.asarray(result.reason, dtype=str).ravel(),
        "ambiguities": np.array(result.ambiguities),
    }
    write_container(
        path, channel_arrays(result.channels) | host_arrays(result, diagnostics) | words
    )
