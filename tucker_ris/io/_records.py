"""What the readers and writers of all kinds of record share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backend import config_context, to_backend, to_numpy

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
