"""What the readers and writers of all kinds of record share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import warn_caller
from ...backend import config_context, to_backend, to_numpy
from ..containers.container import Container

Names = Mapping[str, str | None] | None
Axes = Mapping[str, str] | None


def check_type(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be of type {kind.__name__}, got {type(value).__name__}.")


def host_arrays(record: object, names: Any) -> dict[str, NDArray[Any]]:
    values = {name: getattr(record, name) for name in names}
    return {
        name: np.stack([to_numpy(x) for x in value])
        if isinstance(value, tuple)
        else to_numpy(value)
        for name, value in values.items()
        if value is not None
    }


def in_double(x: NDArray[Any]) -> Any:
    with config_context(precision="double"):
        return to_backend(x)


def variances(pair: NDArray[Any]) -> tuple[Any, Any]:
    return in_double(pair[0]), in_double(pair[1])


def band_of(file: Container, arrays: Mapping[str, NDArray[Any]]) -> NDArray[Any] | None:
    """Return a file's frequencies, from a row or a column. MATLAB's [] stands for none."""
    if not (x := arrays.get("frequencies", np.zeros(0))).size:
        return None
    if x.size not in (*x.shape, 1):
        raise file.error("frequencies must be a vector, with one entry for each subcarrier.")
    return x.reshape(-1)


def times_of(
    file: Container, arrays: Mapping[str, NDArray[Any]], n_blocks: int, *, stated: bool
) -> NDArray[Any] | None:
    """Return the times of a file's blocks, from a row or a column. The capture checks them.

    A user's file may have an unrelated variable of that name, such as a clock for every sample. So
    unless they ``stated`` which one holds the times, one of another size is left out.
    """
    x = arrays.get("times", np.zeros(0))
    if x.size == n_blocks and x.size in (*x.shape, 1):
        return x.reshape(-1)
    if x.size and not (stated or file.is_ours):
        warn_caller(
            f"The variable times has shape {x.shape}, not one entry for each of the {n_blocks} "
            "blocks, so it is not used."
        )
        return None
    return x if x.size else None


def shaped(file: Container, arrays: Mapping[str, NDArray[Any]], key: str, *shape: int) -> Any:
    """Undo MATLAB's habits of dropping trailing axes, and of giving every array at least two."""
    try:
        return arrays[key].reshape(shape)
    except ValueError:
        raise file.error(f"{key} must have shape {shape}.") from None
