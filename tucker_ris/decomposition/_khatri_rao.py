"""Khatri-Rao factorisation: one rank-one approximation for each column."""

import math
from collections.abc import Sequence
from functools import partial

from .._checks import check_choice, check_count
from ..backend import Array, RandomState, ops
from ..tenalg import khatri_rao, leading_pair, merge_batch, normalize, squared_norm, unfold
from ._alternating import (
    Factors,
    Init,
    admit,
    admit_init,
    alternate,
    promote,
    starting_factors,
)
from ._iteration import StoppingRule
from ._result import Callback, Decomposition


def split_columns(matrix: Array, sizes: Sequence[int]) -> Factors:
    """Peel off one factor at a time by an SVD of each column; optimal for two factors."""
    rest, factors = matrix.swapaxes(-1, -2), []
    for size in reversed(sizes[1:]):
        last, rest = leading_pair(rest.reshape(*rest.shape[:-1], -1, size).swapaxes(-1, -2))
        factors.append(last.swapaxes(-1, -2))
    return (rest.swapaxes(-1, -2), *reversed(factors))


def _sweep(sizes: Sequence[int], X: Array, start: Factors) -> tuple[Factors, Array]:
    """Update each factor in turn: the higher-order power method on every column."""
    columns = X.swapaxes(-1, -2).reshape(X.shape[0], X.shape[-1], *sizes)
    factors = list(start)
    for mode in range(len(sizes)):
        others = khatri_rao(factors[:mode] + factors[mode + 1 :]).swapaxes(-1, -2)
        energy = squared_norm(others, 1)[..., None]
        projection = (unfold(columns, mode, len(sizes)) @ others.conj()[..., None])[..., 0]
        factors[mode] = (projection / (energy + (energy == 0))).swapaxes(-1, -2)
    return tuple(factors), squared_norm(X - khatri_rao(factors), 2)


def khatri_rao_factorization(
    matrix: Array,
    sizes: Sequence[int],
    *,
    init: Init = "svd",
    n_iter_max: int = 500,
    tol: float = 1e-6,
    stopping: str = "relative",
    random_state: RandomState = None,
    callback: Callback | None = None,
) -> Decomposition:
    r"""Approximate a matrix by a Khatri-Rao product of two or more factors.

    .. math:: \min_{U_1, \dots, U_D} \Vert X - U_1 \diamond \cdots \diamond U_D \Vert_F^2

    Rows are ordered as in ``tensorly.tenalg.khatri_rao``: those of the first factor vary
    slowest. For two factors the SVD start is the global optimum. For more, alternating least
    squares refines it to a local one. Matching columns of the factors trade a scale.

    Parameters
    ----------
    matrix : array, shape (..., I1 ... ID, R)
    sizes : sequence of int
        The factors' numbers of rows, I1 to ID.
    init : "svd", "random" or list
        A list is as in :func:`constrained_tucker`.
    n_iter_max, tol, stopping, random_state, callback
        As in :func:`constrained_tucker`.

    Returns
    -------
    Decomposition
        Its factors have shapes (..., In, R).

    Examples
    --------
    >>> from tensorly.tenalg import khatri_rao
    >>> from tucker_ris.decomposition import khatri_rao_factorization
    >>> rng = np.random.default_rng(0)
    >>> matrix = khatri_rao([rng.normal(size=(n, 5)) for n in (2, 3, 4)])
    >>> fit = khatri_rao_factorization(matrix, (2, 3, 4))
    >>> np.allclose(khatri_rao(fit.factors), matrix)
    True
    """
    rule = StoppingRule(n_iter_max, tol, stopping)
    matrix = admit("matrix", matrix, 2)
    if not hasattr(sizes, "__len__") or len(sizes) < 2:
        raise ValueError(f"sizes must list the rows of at least two factors, got {sizes!r}.")
    sizes = [check_count("Each of sizes", size) for size in sizes]
    batch, (rows, rank) = tuple(matrix.shape[:-2]), matrix.shape[-2:]
    if math.prod(sizes) != rows:
        raise ValueError(f"sizes {sizes} multiply to {math.prod(sizes)}; matrix has {rows} rows.")
    shapes = {mode: (size, rank) for mode, size in enumerate(sizes)}
    if isinstance(init, str) and check_choice("init", init, ("svd", "random")) == "svd":
        given = dict(enumerate(split_columns(normalize(matrix, 2)[0], sizes)))
    else:
        given = admit_init(init, shapes, len(sizes), matrix)
    matrix = promote(matrix, *given.values())
    return alternate(
        partial(_sweep, sizes),
        ops.contiguous,
        merge_batch("matrix", matrix, batch, 2),
        starting_factors(given, shapes, batch, matrix, random_state),
        rule,
        batch,
        callback=callback,
        size=5 * rows * rank * matrix.dtype.itemsize,
    )
