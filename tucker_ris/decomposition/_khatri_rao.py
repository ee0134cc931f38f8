"""Khatri-Rao factorisation: one rank-one approximation for each column."""

import math
from collections.abc import Sequence
from functools import partial

import tensorly as tl

from .._checks import check_choice, check_count
from ..backend import Array, RandomState, on_input_device, ops
from ..tenalg import (
    flatten,
    khatri_rao,
    leading_pair,
    leading_vector,
    merge_batch,
    normalize,
    split_batch,
    squared_norm,
    unfold,
)
from ._alternating import Callback, Factors, Solver, best_of_starts, random_starts
from ._arguments import Init, admit_data, admit_init, promote
from ._result import KhatriRaoDecomposition
from ._stopping import StoppingRule


def split_columns(matrix: Array, sizes: Sequence[int]) -> Factors:
    """Peel off one factor at a time by an SVD of each column; optimal for two factors."""
    rest, factors = matrix.swapaxes(-1, -2), []
    for size in reversed(sizes[1:]):
        last, rest = leading_pair(rest.reshape(*rest.shape[:-1], -1, size).swapaxes(-1, -2))
        factors.append(last.swapaxes(-1, -2))
    return (rest.swapaxes(-1, -2), *reversed(factors))


def _as_tensors(matrix: Array, sizes: Sequence[int]) -> Array:
    """Fold each column of (B, rows, R), which gives (B, R, I1, ..., ID)."""
    return matrix.swapaxes(-1, -2).reshape(matrix.shape[0], matrix.shape[-1], *sizes)


def _svd_start(matrix: Array, seen: Array | None, sizes: Sequence[int]) -> Factors:
    """Start from the leading singular vector of each unfolding of each column."""
    columns, order = _as_tensors(normalize(matrix, 2)[0], sizes), len(sizes)
    if seen is not None:
        # In a rank-one column the phases alone are of rank one too. Holes among entries of one
        # size cannot tip a sign, which alternating least squares would not recover from.
        columns = columns / (abs(columns) + ops.tiny(columns))
    vectors = (leading_vector(unfold(columns, mode, order)) for mode in range(order))
    return tuple(vector.swapaxes(-1, -2) for vector in vectors)


def _sweep(
    sizes: Sequence[int], X: Array, seen: Array | None, start: Factors
) -> tuple[Factors, Array]:
    """Update each factor in turn: the higher-order power method on every column."""
    columns, factors, order = _as_tensors(X, sizes), list(start), len(sizes)
    for mode in range(order):
        others = khatri_rao(factors[:mode] + factors[mode + 1 :]).swapaxes(-1, -2)
        power = ops.abs2(others)[:, :, None]
        if seen is not None:
            power = power * unfold(_as_tensors(seen, sizes), mode, order)
        energy = power.sum(-1)
        projection = (unfold(columns, mode, order) @ others.conj()[..., None])[..., 0]
        factors[mode] = (projection / (energy + (energy == 0))).swapaxes(-1, -2)
    residual = X - khatri_rao(factors)
    return tuple(factors), squared_norm(residual if seen is None else residual * seen, 2)


def _is_connected(seen: Array, sizes: Sequence[int]) -> Array:
    """Whether, in each column, seen entries link every row of every factor to the first.

    Parts that are not linked could be scaled apart, so the entries between them are unknown.
    """
    entries, order = _as_tensors(seen, sizes), len(sizes)
    linked = [ops.zeros((*entries.shape[:2], size), seen, "bool") for size in sizes]
    linked[0][..., 0] = True
    for _ in range(sum(sizes)):
        unlinked = khatri_rao([~rows.swapaxes(-1, -2) for rows in linked])
        reached = entries & ~_as_tensors(unlinked, sizes)
        linked = [unfold(reached, mode, order).any(-1) for mode in range(order)]
        if bool((reached == entries).all()):
            break
    return flatten(tl.concatenate(linked, axis=-1), 2).all(-1)


@on_input_device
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
    mask: Array | None = None,
) -> KhatriRaoDecomposition:
    r"""Approximate a matrix by a Khatri-Rao product of two or more factors.

    .. math:: \min_{U_1, \dots, U_D} \Vert X - U_1 \diamond \cdots \diamond U_D \Vert_F^2

    Rows are ordered as in ``tensorly.tenalg.khatri_rao``: those of the first factor vary
    slowest. For two factors the SVD start is the global optimum. For more, alternating least
    squares refines it to a local one. Matching columns of the factors trade a scale.
    Under torch the result is differentiable in the matrix.

    Parameters
    ----------
    matrix : array, shape (..., I1 ... ID, R)
    sizes : sequence of int
        The factors' numbers of rows, I1 to ID.
    init : "svd", "random", list, an earlier result or a CPTensor
        A list is as in :func:`constrained_tucker`.
    n_iter_max, tol, stopping, random_state, callback, mask
        As in :func:`constrained_tucker`.

    Returns
    -------
    KhatriRaoDecomposition
        Its factors have shapes (..., In, R).

    See Also
    --------
    kronecker_factorization

    Examples
    --------
    >>> from tensorly.tenalg import khatri_rao
    >>> from tucker_ris.decomposition import khatri_rao_factorization
    >>> rng = np.random.default_rng(0)
    >>> matrix = khatri_rao([rng.normal(size=(n, 5)) for n in (2, 3, 4)])
    >>> fit = khatri_rao_factorization(matrix, (2, 3, 4))
    >>> np.allclose(fit.to_tensor(), matrix)
    True
    """
    rule = StoppingRule(n_iter_max, tol, stopping)
    matrix, mask = admit_data("matrix", matrix, 2, mask)
    if not hasattr(sizes, "__len__") or len(sizes) < 2:
        raise ValueError(f"sizes must list the rows of at least two factors, got {sizes!r}.")
    sizes = [check_count("Each of sizes", size) for size in sizes]
    batch, (rows, rank) = tuple(matrix.shape[:-2]), matrix.shape[-2:]
    if math.prod(sizes) != rows:
        raise ValueError(f"sizes {sizes} multiply to {math.prod(sizes)}; matrix has {rows} rows.")
    shapes = {mode: (size, rank) for mode, size in enumerate(sizes)}
    by_svd = isinstance(init, str) and check_choice("init", init, ("svd", "random")) == "svd"
    given = {} if by_svd else admit_init(init, shapes, len(sizes), matrix)
    matrix = merge_batch("matrix", promote(matrix, *given.values()), batch, 2)
    seen = None if mask is None else merge_batch("mask", mask, batch, 2)
    start = (
        _svd_start(matrix, seen, sizes)
        if by_svd
        else next(random_starts(given, shapes, batch, matrix, random_state))
    )
    solver = Solver(partial(_sweep, sizes), rule, 5 * rows * rank * matrix.dtype.itemsize)
    best = best_of_starts(solver, matrix, seen, [start], batch, callback=callback)
    factors, converged, n_iter, errors = split_batch(best, batch)
    if seen is not None:
        converged = converged & split_batch(_is_connected(seen, sizes), batch)
    return KhatriRaoDecomposition(list(factors), converged, n_iter, errors)
