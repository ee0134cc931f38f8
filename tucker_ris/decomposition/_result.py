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


@dataclass(frozen=True, eq=False)
class StructuredDecomposition:
    """The outcome of :func:`khatri_rao_tucker`, for each problem of a batch.

    Attributes
    ----------
    factors : list of arrays
        A (..., I, R1), B (..., J, R2), G1 (..., L, R1) and G2 (..., L, R2).
    converged : bool array, shape (...)
        Whether the solver stopped at a fit that is as good as the noise allows.
    status : int array, shape (...)
        The reason, as a :class:`~tucker_ris.Status`.
    n_iter : int array, shape (...)
        Iterations over all starts.
    misfit : array, shape (...)
        The residual over what noise explains; about 1 for a right fit.
    noise_variance : float64 array, shape (...)
        The estimated variance of the additive noise.
    """

    factors: list[Array]
    converged: Array
    status: Array
    n_iter: Array
    misfit: Array
    noise_variance: Array
