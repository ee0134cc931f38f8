"""What the one-way estimators make of their pilots, patterns and options before they fit."""

from typing import Any

import numpy as np
import tensorly as tl

from .._checks import IdentifiabilityError, check_count, check_pair
from ..backend import Array, from_host, ops, to_numpy
from ..link import numerical_rank
from ..tenalg import adjoint, squared_norm
from .channel.alike import first_alike, rounded
from .channel.least_squares import n_draws
from .terms.definitions import SampleGrid

_MOST_LEVELS = 64  # Six bits. Patterns with more values are taken for continuous ones.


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


def admit_surface_shape(shape: Any, n_ris: int) -> tuple[int, int] | None:
    """Return the rows and columns of a surface whose elements are numbered row by row."""
    if shape is None:
        return None
    sizes = to_numpy(shape).tolist() if hasattr(shape, "shape") else shape
    rows, columns = (check_count("surface_shape", x) for x in check_pair("surface_shape", sizes))
    if rows * columns != n_ris:
        raise ValueError(f"surface_shape {(rows, columns)} does not have N = {n_ris} elements.")
    return rows, columns
