"""The unit in which a study computes and stores: one column, for some runs of one grid point."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..closed_loop import QUANTITIES

# A column is an estimator, under this prefix and its label, or else a reference.
ESTIMATOR = "estimator "
BOUND = "bound"  # The closed loop's.
ONE_WAY_BOUND = "one-way bound"
REFERENCES = ("true channels", "random surface")  # What rates are compared with.


def with_protocol(name: str, own: Mapping[str, Any] | None) -> str:
    """Name a column apart for each protocol that an estimator brings along."""
    return f"{name} {json.dumps(own, sort_keys=True)}" if own else name


def column_of(description: Mapping[str, Any]) -> str:
    return with_protocol(ESTIMATOR + description["label"], description.get("protocol"))


class Scores(NamedTuple):
    """Results on the host, with runs on the first axis; NaN where a quantity does not apply."""

    nmse: NDArray[Any]  # (runs, alignments, quantities)
    converged: NDArray[Any]  # (runs,)
    rate: NDArray[Any]  # (runs, 2): downlink and uplink
    checked: NDArray[Any]  # (runs,) whether the estimator judged its own fit
    seconds: NDArray[Any]  # (runs,) that the estimator took, as the mean of its batch


class Chunk(NamedTuple):
    point: str  # The key of a protocol and an SNR.
    column: str
    runs: range
    scores: Scores


def empty_scores(
    shape: tuple[int, ...], n_alignments: int, n_quantities: int = len(QUANTITIES)
) -> Scores:
    return Scores(
        np.full((*shape, n_alignments, n_quantities), math.nan),
        np.ones(shape, bool),
        np.full((*shape, 2), math.nan),
        np.zeros(shape, bool),
        np.full(shape, math.nan),
    )
