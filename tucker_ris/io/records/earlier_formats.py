"""Reading the results of formats 1 to 3, whose files do not describe their own fields.

The lists here are those of the released files, so they never grow.
"""

import math
from typing import Any, TypeVar

from numpy.typing import NDArray

from ...backend import from_host, to_backend
from ...beamforming import BEAM_LAYOUTS, Beams, OneWayBeams, Prediction
from ...closed_loop import Estimate
from ...link import UNKNOWN
from ...one_way import OneWayEstimate
from ..containers.container import Container
from .channels import read_channels
from .common import band_of, in_double, shaped, variances
from .fields import field_types

Record = TypeVar("Record")

_COUNTS = ("status", "n_iter", "n_starts")
_LEVELS = ("misfit", "noise_variance", "snr_db", "gain_error_db")
# Format 1 has none of these.
_TERMS = ("has_direct", "has_block_phase")
_BY_BLOCK = ("block_phase", "valid_blocks", "corrupt_blocks")
_SWITCHES = ("has_known_H", "calibrated")
# Nor need a file of any format have these.
_POWERS = ("pilot_power", "echo_power")
_DETAILS = ("error_bar", "capture_shape", "block_misfit", "band_errors", *_POWERS)

_ONE_WAY_FLAGS = ("nonlinear", *_TERMS, "valid_blocks", "corrupt_blocks", "rank_one")
_ONE_WAY_LEVELS = ("held_out_error", "misfit", "expected_errors", "block_phase", "block_misfit")
_ONE_WAY_DOUBLES = ("noise_variance", "pilot_power")
_ONE_WAY_COUNTS = ("status", "n_iter", "groups")
_ONE_WAY_OPTIONAL = ("direct", "frequencies", "levels", "blind")

_BEAM_SWITCHES = ("multiuser", "gains_resolved")
_BEAM_COUNTS = ("status", "n_iter")
_ONE_WAY_BEAMS = ("ris", "precoder", "rate", *_BEAM_COUNTS)
_PREDICTED = ("rate", "power", "noise_variance", "snr_db", "rate_by_user")


def _make(kind: type[Record], fields: dict[str, Any]) -> Record:
    return kind(**{name: x for name, x in fields.items() if name in field_types(kind)})


def holds_estimate(file: Container) -> bool:
    return file.variables.keys() >= {*_COUNTS, "method"} or "held_out_error" in file.variables


def holds_beams(file: Container) -> bool:
    return any(file.variables.keys() >= set(x) for x in (BEAM_LAYOUTS, _ONE_WAY_BEAMS))


def read_estimate(file: Container) -> Estimate | OneWayEstimate:
    if "held_out_error" in file.variables:
        return _one_way_estimate(file)
    optional = (*_TERMS, *_BY_BLOCK, *_SWITCHES, *_DETAILS)
    found = file.locate("estimate", (*_COUNTS, *_LEVELS, "method"), optional, None)
    arrays, channels = file.read(found, text=["method"]), read_channels(file, None, None)
    batch, by_antenna = channels.link_shape, channels.G_d.shape[:-1]

    def shaped_as(key: str, *shape: int) -> Any:
        return shaped(file, arrays, key, *shape)

    fields: dict[str, Any] = {
        "channels": channels,
        "misfit": to_backend(shaped_as("misfit", *batch)),
        "noise_variance": variances(shaped_as("noise_variance", 2, *batch)),
        "snr_db": tuple(map(to_backend, shaped_as("snr_db", 2, *batch))),
        "gain_error_db": to_backend(shaped_as("gain_error_db", *by_antenna)),
        "method": "".join(arrays["method"].ravel()),
    }
    fields |= {key: from_host(shaped_as(key, *batch).astype("int64")) for key in _COUNTS}
    fields |= {key: bool(shaped_as(key)) for key in _SWITCHES if key in arrays}
    for key in arrays.keys() & {*_TERMS, *_BY_BLOCK}:
        blocks = (arrays[key].size // math.prod(batch),) if key in _BY_BLOCK else ()
        x = shaped_as(key, *batch, *blocks)
        fields[key] = to_backend(x) if key == "block_phase" else from_host(x != 0)
    for key, shape in {"error_bar": (), "block_misfit": (-1,), "band_errors": (2, -1)}.items():
        if key in arrays:
            fields[key] = to_backend(shaped_as(key, *batch, *shape))
    if "capture_shape" in arrays:
        fields["capture_shape"] = tuple(shaped_as("capture_shape", 4).astype(int).tolist())
    if arrays.keys() >= set(_POWERS):
        fields["pilot_power"] = in_double(shaped_as("pilot_power", *batch))
        fields["echo_power"] = in_double(shaped_as("echo_power", *by_antenna))
    return _make(Estimate, fields | {"converged": fields["status"] == 0})


def _one_way_estimate(file: Container) -> OneWayEstimate:
    stored = (*_ONE_WAY_FLAGS, *_ONE_WAY_LEVELS, *_ONE_WAY_DOUBLES, *_ONE_WAY_COUNTS)
    keys = ("cascade", *stored, "first_pattern", "shape", "has_subcarriers", "pattern_type")
    found = file.locate("one-way estimate", keys, _ONE_WAY_OPTIONAL, None)
    arrays = file.read(found, text=["pattern_type"])
    shape = tuple(arrays.pop("shape").ravel().astype(int))
    has_band = bool(arrays.pop("has_subcarriers").any())
    pattern_type = "".join(arrays.pop("pattern_type").ravel())
    batch, N = shape[: -3 - has_band], shape[-1]
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys((*_BY_BLOCK, "block_misfit"), (*batch, -1))
    shapes |= {
        "cascade": shape,
        "direct": shape[:-1],
        "expected_errors": (*batch, 2),
        "blind": (*batch, N + 1, N + 1),
        "groups": (N,),
        "first_pattern": (N,),
        "levels": (-1,),
        "frequencies": shape[-4:-3],
    }
    fields: dict[str, Any] = {"direct": None, "frequencies": UNKNOWN if has_band else None}
    for name in arrays:
        x = shaped(file, arrays, name, *shapes.get(name, batch))
        if name in (*_ONE_WAY_DOUBLES, "frequencies", "blind"):
            fields[name] = in_double(x)
        elif name in ("levels", "first_pattern"):
            fields[name] = from_host(x.astype(pattern_type))
        elif name in _ONE_WAY_COUNTS:
            fields[name] = from_host(x.astype("int64"))
        else:
            fields[name] = from_host(x != 0) if name in _ONE_WAY_FLAGS else to_backend(x)
    return _make(OneWayEstimate, fields)


def _remarks(file: Container, *shape: int) -> dict[str, Any]:
    """Read what printing the beams shows beyond their sizes and status."""
    names = [f"predicted_{name}" for name in _PREDICTED]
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


def _as_rows(x: NDArray[Any], is_matlab: bool, n_axes: int) -> NDArray[Any]:
    """Undo MATLAB's habit of giving a vector, or a number, two axes."""
    return x.reshape(x.shape[:n_axes]) if is_matlab and math.prod(x.shape[n_axes:]) == 1 else x


def _one_way_beams(file: Container) -> OneWayBeams:
    keys = (*_ONE_WAY_BEAMS, "shape", "n_leading", "ris_type")
    arrays = file.read(file.locate("beams", keys, (), None), text=["ris_type"])
    shape = tuple(arrays["shape"].ravel().astype(int))
    batch, kind = shape[: int(arrays["n_leading"].item())], "".join(arrays["ris_type"].ravel())
    fields = {
        "ris": from_host(shaped(file, arrays, "ris", *batch, -1).astype(kind)),
        "precoder": to_backend(shaped(file, arrays, "precoder", *shape)),
        "rate": to_backend(shaped(file, arrays, "rate", *batch)),
    }
    for key in _BEAM_COUNTS:
        fields[key] = from_host(shaped(file, arrays, key, *batch).astype("int64"))
    return _make(OneWayBeams, fields | _remarks(file, *batch, 1))


def read_beams(file: Container) -> Beams | OneWayBeams:
    """This also reads closed-loop beams that a user made, from their four arrays."""
    if "ris_type" in file.variables:
        return _one_way_beams(file)
    optional = (*_BEAM_SWITCHES, *_BEAM_COUNTS, "weights", *["frequencies"] * file.is_ours)
    arrays = file.read(file.locate("beams", BEAM_LAYOUTS, optional, None))
    leading = arrays["precoder_uplink"].shape[: -2 - ("frequencies" in arrays)]
    fields: dict[str, Any] = {"frequencies": band_of(file, arrays), **_remarks(file, *leading, 2)}
    arrays.pop("frequencies", None)
    for key, x in arrays.items():
        if key in _BEAM_SWITCHES:
            fields[key] = bool(x.any())
        elif key in _BEAM_COUNTS:
            fields[key] = from_host(_as_rows(x, file.is_matlab, len(leading)).astype("int64"))
        else:
            is_vector = not key.startswith("precoder") and not leading
            if key == "weights":  # A batch may share one vector, which is stored as a column.
                is_vector = x.shape != (*leading, arrays["precoder_uplink"].shape[-2])
            fields[key] = to_backend(_as_rows(x, file.is_matlab, 1) if is_vector else x)
    try:
        return Beams(**fields)
    except ValueError as error:
        raise file.error(str(error)) from None
