"""What the one-way estimators make of their pilots, patterns and options before they fit."""

from typing import Any

import numpy as np
import tensorly as tl

from .._checks import IdentifiabilityError, check_count, check_pair
from ..backend import Array, check_array, from_host, ops, to_numpy
from ..link import numerical_rank
from ..tenalg import adjoint, squared_norm
from .channel.alike import first_alike, rounded
from .channel.problem import n_draws
from .channel.states import StateNumbers
from .terms.definitions import SampleGrid

_MOST_LEVELS = 64  # Six bits. Patterns with more values are taken for continuous ones.
_SAME_LEVEL = 1e-5  # Of the largest, which allows for single precision.
_MOST_DOUBTED = 8  # Three bits.


class Pilots:
    """Pilots are removed by an orthonormal basis of their rows, which keeps the noise white.

    What is left is the channel times ``mix``, over the sending antennas. All three matrices are
    ``None`` without pilots.
    """

    def __init__(self, pilots: Array | None, n_slots: int) -> None:
        self.basis = self.mix = self.unmix = None
        self.n_senders, self.power = n_slots, 1.0
        if pilots is None:
            return
        X = ops.to_double(ops.detach(pilots))
        if (rank := numerical_rank(X)) < len(X):
            raise IdentifiabilityError(
                f"The pilots have rank {rank}, below the S = {len(X)} antennas that send. Use at "
                "least S slots, and make their rows independent."
            )
        left, values, right = ops.svd(X)
        self.n_senders, self.power = len(X), float(squared_norm(X, 2)) / n_slots
        self.basis = (left @ right).conj()
        self.mix, self.unmix = (((left * x) @ adjoint(left)).T for x in (values, 1 / values))


def problem_bytes(F: int, R: int, T: int, K: int, N: int, *, with_shape: bool = False) -> int:
    """Return roughly the memory that one link takes, with the examples of its error."""
    J = F * R * T
    draws = n_draws(SampleGrid(R, T, F))
    numbers = 12 * J * draws * (K + N) + K * N * (4 + 2 * draws * (J > 1))
    in_folds = 100 * min(K, N) * N + 12 * J * (K + 4 * N)
    return 16 * (numbers + in_folds * with_shape)


def coding_of(patterns: Array) -> dict[str, Any]:
    """Find the values that the patterns took, and the elements that were switched together."""
    patterns = ops.indexable(patterns)
    keys = rounded(to_numpy(patterns))
    few = len(np.unique(keys[:_MOST_LEVELS])) <= _MOST_LEVELS  # A cheap look at the first rows.
    values, first = np.unique(keys, return_index=True) if few else (keys.ravel(), 0)
    few = len(values) <= max(2, min(_MOST_LEVELS, keys.size // 4))
    return {
        "levels": patterns.reshape(-1)[from_host(first, patterns)] if few else None,
        "groups": from_host(np.where((keys == keys[0]).all(0), -1, first_alike(keys.T)), patterns),
        "first_pattern": tl.copy(patterns[0]),
    }


def state_numbers(patterns: Array, levels: Array) -> tuple[Array, Array]:
    """Return which of the (Q,) levels each value is, and whether it is one at all."""
    like = ops.to_double(ops.zeros((), patterns))
    x, values = (ops.to_complex(check_array("patterns", y, like=like)) for y in (patterns, levels))
    numbers, is_level = ops.zeros(x.shape, x, "int64"), ops.zeros(x.shape, x, "bool")
    for q in range(len(values)):
        matches = abs(x - values[q]) <= _SAME_LEVEL * abs(values).max()
        numbers, is_level = tl.where(matches, q, numbers), is_level | matches
    return numbers, is_level


def states_to_doubt(patterns: Array, levels: Array | None) -> StateNumbers | None:
    """Two states fit alike whatever they reflect, and many are a formula and no table."""
    if levels is None or not 2 < len(levels) <= _MOST_DOUBTED:
        return None
    return StateNumbers(state_numbers(patterns, levels)[0], len(levels))


def states_to_learn(patterns: Array, coding: dict[str, Any], direct: bool | None) -> StateNumbers:
    """Return the patterns' states, if a capture can show their responses."""
    if coding["levels"] is None or len(coding["levels"]) < 2:
        raise ValueError(
            f"learn_states=True needs patterns that take 2 to {_MOST_LEVELS} different values, "
            "each of them many times."
        )
    if direct is False:
        raise ValueError(
            "learn_states=True cannot be combined with direct=False, since what all states "
            "reflect alike is fitted as a direct path."
        )
    n_states, n_groups = len(coding["levels"]), len(set(to_numpy(coding["groups"])) - {-1})
    n_different = len(set(first_alike(to_numpy(patterns))))
    if n_different < n_groups + n_states:
        raise IdentifiabilityError(
            f"learn_states=True needs at least {n_groups + n_states} different patterns for "
            f"{n_groups} elements and {n_states} states, got {n_different}. Take about four for "
            "each element."
        )
    return StateNumbers(state_numbers(patterns, coding["levels"])[0], n_states)


def admit_surface_shape(shape: Any, n_ris: int) -> tuple[int, int] | None:
    """Return the rows and columns of a surface whose elements are numbered row by row."""
    if shape is None:
        return None
    sizes = to_numpy(shape).tolist() if hasattr(shape, "shape") else shape
    rows, columns = (check_count("surface_shape", x) for x in check_pair("surface_shape", sizes))
    if rows * columns != n_ris:
        raise ValueError(f"surface_shape {(rows, columns)} does not have N = {n_ris} elements.")
    return rows, columns
