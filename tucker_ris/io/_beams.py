"""Saving and loading beams, and loading soundings."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files import PathLike
from ..backend import Array, from_host, to_backend, to_numpy
from ..beamforming import BEAM_LAYOUTS, Beams, OneWayBeams, Prediction
from ..link import Sounding
from ._container import Container, Source, open_container, variable_names, write_container
from ._records import band_of, check_type, host_arrays, in_double, shaped
from ._variable import DEFAULT_MAX_BYTES

_SWITCHES = ("multiuser", "gains_resolved")
_COUNTS = ("status", "n_iter")
_ONE_WAY = ("ris", "precoder", "rate", *_COUNTS)


def _remarks(beams: Beams | OneWayBeams) -> dict[str, Any]:
    """Return what printing the beams shows beyond their sizes and status."""
    arrays = {} if beams.prediction is None else host_arrays(beams.prediction, Prediction._fields)
    notes = {"notes": "\n".join(beams.notes)} if beams.notes else {}
    return {f"predicted_{name}": x for name, x in arrays.items()} | notes


def _read_remarks(file: Container, *shape: int) -> dict[str, Any]:
    names = [f"predicted_{name}" for name in Prediction._fields]
    found = {name: name for name in (*names, "notes") if file.is_ours and name in file.variables}
    arrays, fields = file.read(found, text=["notes"]), {}
    if "notes" in arrays:
        fields["notes"] = tuple("".join(arrays["notes"].ravel()).split("\n"))
    if set(names[:-1]) <= arrays.keys():
        own = (
            shaped(file, arrays, x, *shape, *[-1] * (x == names[-1])) for x in names if x in arrays
        )
        return fields | {"prediction": Prediction(*map(in_double, own))}
    return fields


def save_beams(
    path: PathLike, beams: Beams | OneWayBeams, rates: Mapping[str, Array] | None = None
) -> None:
    """Write beams atomically, as ``.npz`` or ``.mat`` by the name's ending.

    Parameters
    ----------
    path : str or path-like
    beams : Beams or OneWayBeams
    rates : dict, optional
        From :func:`achievable_rate`. Each entry is stored under ``rate_`` and its key.

    See Also
    --------
    load_beams

    Examples
    --------
    >>> tr.save_beams(folder / "beams.mat", tr.beamform(tr.rayleigh_channels(), (1, 1)))
    >>> tr.load_beams(folder / "beams.mat").ris_uplink.shape
    (16,)
    """
    if isinstance(beams, OneWayBeams):
        arrays = host_arrays(beams, (*_ONE_WAY, "converged"))
        shapes = {"shape": np.array(beams.precoder.shape), "n_leading": len(beams.batch_shape)}
        return write_container(
            path, arrays | shapes | _remarks(beams) | {"ris_type": str(arrays["ris"].dtype)}, 3
        )
    check_type("beams", beams, Beams)
    arrays = host_arrays(
        beams, (*BEAM_LAYOUTS, *_SWITCHES, *_COUNTS, "weights", "converged", "frequencies")
    )
    arrays |= {f"rate_{key}": to_numpy(x) for key, x in (rates or {}).items()}
    write_container(path, arrays | _remarks(beams), 2 if beams.frequencies is None else 3)


def _as_rows(x: NDArray[Any], is_matlab: bool, n_axes: int) -> NDArray[Any]:
    """Undo MATLAB's habit of giving a vector, or a number, two axes."""
    return x.reshape(x.shape[:n_axes]) if is_matlab and math.prod(x.shape[n_axes:]) == 1 else x


def _read_one_way(file: Container) -> OneWayBeams:
    keys = (*_ONE_WAY, "shape", "n_leading", "ris_type")
    arrays = file.read(file.locate("beams", keys, (), None), text=["ris_type"])
    shape = tuple(arrays["shape"].ravel().astype(int))
    batch, kind = shape[: int(arrays["n_leading"].item())], "".join(arrays["ris_type"].ravel())
    return OneWayBeams(
        from_host(shaped(file, arrays, "ris", *batch, -1).astype(kind)),
        to_backend(shaped(file, arrays, "precoder", *shape)),
        to_backend(shaped(file, arrays, "rate", *batch)),
        *(from_host(shaped(file, arrays, key, *batch).astype("int64")) for key in _COUNTS),
        **_read_remarks(file, *batch, 1),
    )


def load_beams(
    path: PathLike, *, max_bytes: float | str = DEFAULT_MAX_BYTES
) -> Beams | OneWayBeams:
    """Read what :func:`save_beams` or ``tucker-ris beamform`` wrote.

    Parameters
    ----------
    path, max_bytes
        As in :func:`load_capture`.

    Returns
    -------
    Beams or OneWayBeams

    See Also
    --------
    save_beams

    Examples
    --------
    >>> tr.save_beams(folder / "beams.npz", tr.beamform(tr.rayleigh_channels(), (1, 1)))
    >>> bool(tr.load_beams(folder / "beams.npz").converged)
    True
    """
    with open_container(path, max_bytes) as file:
        if "ris_type" in file.variables:
            return _read_one_way(file)
        optional = (*_SWITCHES, *_COUNTS, "weights", *["frequencies"] * file.is_ours)
        arrays = file.read(file.locate("beams", BEAM_LAYOUTS, optional, None))
        leading = arrays["precoder_uplink"].shape[: -2 - ("frequencies" in arrays)]
        remarks = _read_remarks(file, *leading, 2)
    fields: dict[str, Any] = {"frequencies": band_of(file, arrays), **remarks}
    n_leading = len(leading)
    arrays.pop("frequencies", None)
    for key, x in arrays.items():
        if key in _SWITCHES:
            fields[key] = bool(x.any())
        elif key in _COUNTS:
            fields[key] = from_host(_as_rows(x, file.is_matlab, n_leading).astype("int64"))
        else:
            is_vector = not key.startswith("precoder") and not n_leading
            if key == "weights":  # A batch may share one vector, which is stored as a column.
                is_vector = x.shape != (*leading, arrays["precoder_uplink"].shape[-2])
            fields[key] = to_backend(_as_rows(x, file.is_matlab, 1) if is_vector else x)
    try:
        return Beams(**fields)
    except ValueError as error:
        raise file.error(str(error)) from None


def is_beams(path: PathLike, max_bytes: float | str = DEFAULT_MAX_BYTES) -> bool:
    names = variable_names(path, max_bytes)
    return names.issuperset(BEAM_LAYOUTS) or names.issuperset(_ONE_WAY)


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
