"""What the decompositions return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from ..backend import Array

Callback: TypeAlias = Callable[[list[Array], Array], bool | None]


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The outcome of a decomposition, for each problem of a batch.

    Attributes
    ----------
    factors : list of arrays
        The factor matrices in the order of the modes, fixed ones included.
    converged : bool array, shape (...)
        Whether the stopping rule was met. A local minimum meets it too: read ``errors``.
    n_iter : int array, shape (...)
        Iterations that the problem took.
    errors : array, shape (..., iterations)
        The residual's norm over the data's, after each iteration. A problem that stopped
        before the others repeats its last value.
    """

    factors: list[Array]
    converged: Array
    n_iter: Array
    errors: Array
