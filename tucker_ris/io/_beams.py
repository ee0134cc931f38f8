"""Saving and loading beams, and loading soundings."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files import PathLike
from ..backend import Array, from_host, to_backend, to_numpy
from ..beamforming import BEAM_LAYOUTS, Beams
from ..link import Sounding
from ._container import Source, holds, open_container, write_container
from ._records import check_type, host_arrays, in_double
from ._variable import DEFAULT_MAX_BYTES

_SWITCHES = ("multiuser", "gains_resolved")
_COUNTS = ("status", "n_iter")


def save_beams(path: PathLike, beams: Beams, rates: Mapping[str, Array] | None = None) -> None:
    """Write beams atomically, as ``.npz`` or ``.mat`` by the name's ending.

    Parameters
    ----------
    path : str or path-like
    beams : Beams
    rates : dict, optional
        From :func:`achievable_rate`. Each entry is stored under ``rate_`` and its key.

    Examples
    --------
    >>> tr.save_beams(folder / "beams.mat", tr.beamform(tr.rayleigh_channels(), (1, 1)))
    >>> tr.load_beams(folder / "beams.mat")
    Beams(M=8, L=4, N=16, batch_shape=())
    """
    check_type("beams", beams, Beams)
    arrays = host_arrays(beams, (*BEAM_LAYOUTS, *_SWITCHES, *_COUNTS, "weights", "converged"))
    arrays |= {f"rate_{key}": to_numpy(x) for key, x in (rates or {}).items()}
    write_container(path, arrays, 2)


def _as_rows(x: NDArray[Any], is_matlab: bool, n_axes: int) -> NDArray[Any]:
    """Undo MATLAB's habit of giving a vector, or a number, two axes."""
    return x.reshape(x.shape[:n_axes]) if is_matlab and math.prod(x.shape[n_axes:]) == 1 else x


def load_beams(path: PathLike, *, max_bytes: float | str = DEFAULT_MAX_BYTES) -> Beams:
    """Read what :func:`save_beams` or ``tucker-ris beamform`` wrote.

    Parameters
    ----------
    path, max_bytes
        As in :func:`load_capture`.

    Returns
    -------
    Beams

    Examples
    --------
    >>> tr.save_beams(folder / "beams.npz", tr.beamform(tr.rayleigh_channels(), (1, 1)))
    >>> bool(tr.load_beams(folder / "beams.npz").converged)
    True
    """
    with open_container(path, max_bytes) as file:
        arrays = file.read(
            file.locate("beams", BEAM_LAYOUTS, (*_SWITCHES, *_COUNTS, "weights"), None)
        )
    n_leading = arrays["precoder_uplink"].ndim - 2
    fields: dict[str, Any] = {}
    for key, x in arrays.items():
        if key in _SWITCHES:
            fields[key] = bool(x.any())
        elif key in _COUNTS:
            fields[key] = from_host(_as_rows(x, file.is_matlab, n_leading).astype("int64"))
        else:
            is_vector = not key.startswith("precoder") and not n_leading
            if key == "weights":  # A batch may share one vector, which is stored as a column.
                is_vector = x.shape != arrays["precoder_uplink"].shape[:-1]
            fields[key] = to_backend(_as_rows(x, file.is_matlab, 1) if is_vector else x)
    try:
        return Beams(**fields)
    except ValueError as error:
        raise file.error(str(error)) from None


def is_beams(path: PathLike, max_bytes: float | str = DEFAULT_MAX_BYTES) -> bool:
    return holds(path, BEAM_LAYOUTS, max_bytes)


def load_sounding(path: Source, max_bytes: float | str = DEFAULT_MAX_BYTES) -> Sounding:
    """Read ``received``, ``pilots``, ``ris`` and any ``noise_variance``."""
    with open_container(path, max_bytes) as file:
        arrays = file.read(
            file.locate("sounding", ("received", "pilots", "ris"), ("noise_variance",), None)
        )
    noise = arrays.pop("noise_variance", np.zeros(0))
    if arrays["received"].ndim == 2:
        arrays["ris"] = np.ravel(arrays["ris"])
    try:
        fields = {key: to_backend(x) for key, x in arrays.items()}
        if noise.size:
            fields["noise_variance"] = in_double(noise.squeeze())
        return Sounding(**fields)
    except ValueError as error:
        raise file.error(str(error)) from None
