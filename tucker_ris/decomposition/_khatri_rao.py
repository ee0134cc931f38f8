"""Khatri-Rao factorisation: one rank-one approximation for each column."""

import math
import operator
from collections.abc import Sequence
from functools import partial, reduce

import tensorly as tl

from .._checks import check_count
from .._status import Status, Wording, warn_unconverged
from ..backend import Array, ArrayLike, RandomState, on_input_device, ops
from ..inference import gravest
from ..tenalg import (
    adjoint,
    khatri_rao,
    leading_pair,
    leading_vector,
    merge_batch,
    normalize,
    split_batch,
    squared_norm,
    unfold,
)
from ._alternating import Solver, random_starts
from ._arguments import Init, admit_data, admit_init, is_named, promote
from ._audience import Audience, Callback
from ._result import KhatriRaoDecomposition
from ._search import from_factors, search, sweeping
from ._stopping import StoppingRule
from .known_core.completion import is_connected
from .known_core.gradients import LeastSquares, at_optimum
from .known_core.model import Factors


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


def _grams(_: object, factors: Factors) -> list[Array]:
    """Return each factor's normal matrix, which is diagonal: the columns are separate problems."""
    grams = [adjoint(U) @ U * ops.eye(U.shape[2], U) for U in factors]
    return [reduce(operator.mul, grams[:m] + grams[m + 1 :]) for m in range(len(grams))]


def _in_standard_scale(factors: Factors) -> Factors:
    """Give the columns of all factors but the first unit norm, and a positive largest entry."""
    first = factors[0]
    others: list[Array] = []
    for U in factors[1:]:
        columns = U.swapaxes(1, 2)
        largest = tl.argmax(abs(columns), -1)[..., None] == ops.arange(U.shape[1], U)
        pivot = (columns * largest).sum(-1)
        empty = pivot == 0
        pivot = pivot + empty
        scale = pivot * (ops.energy(columns / pivot[..., None]) + empty) ** 0.5
        first = first * scale[:, None]
        others.append(U / scale[:, None])
    return (first, *others)


def factorize_columns(
    matrix: Array,
    mask: Array | None,
    sizes: list[int],
    init: Init,
    rule: StoppingRule,
    random_state: RandomState,
    audience: Audience,
) -> KhatriRaoDecomposition:
    """Factorise an admitted matrix."""
    batch, (rows, rank) = tuple(matrix.shape[:-2]), matrix.shape[-2:]
    shapes = {mode: (size, rank) for mode, size in enumerate(sizes)}
    given = admit_init(init, shapes, len(sizes), matrix)
    matrix = merge_batch("matrix", promote(matrix, *given.values()), batch, 2)
    seen = None if mask is None else merge_batch("mask", mask, batch, 2)
    if by_svd := is_named(init, "svd"):
        start = _svd_start(matrix, seen, sizes)
    else:
        start = next(random_starts(given, shapes, batch, matrix, random_state))
    solver = Solver(partial(_sweep, sizes), rule, 5 * rows * rank * matrix.dtype.itemsize)
    best, errors = search(sweeping(solver, matrix, seen), [from_factors(start)], matrix, audience)
    fit, factors = best.fit, best.fit.factors
    # The start of two factors is their optimum, and has its derivatives.
    if not (by_svd and len(sizes) == 2 and seen is None):
        problem = LeastSquares(matrix, seen, (), lambda _, U: khatri_rao(U), _grams)
        factors, errors = at_optimum(problem, factors, errors, fit.stopped)
        factors = _in_standard_scale(factors) if by_svd else factors
    findings = {Status.ITERATION_LIMIT: ~fit.is_finished(rule)}
    if seen is not None:
        linked = is_connected(_as_tensors(seen, sizes).reshape(-1, *sizes))
        findings[Status.UNDETERMINED] = ~linked.reshape(-1, rank).all(-1)
    factors, errors, n_iter, status = split_batch(
        (factors, errors, fit.n_iter, gravest(findings)), batch
    )
    return KhatriRaoDecomposition(list(factors), status == 0, n_iter, errors, status=status)


@on_input_device
def khatri_rao_factorization(
    matrix: ArrayLike,
    sizes: Sequence[int],
    *,
    init: Init = "svd",
    n_iter_max: int = 500,
    tol: float = 1e-6,
    stopping: str = "relative",
    random_state: RandomState = None,
    callback: Callback | None = None,
    mask: ArrayLike | None = None,
    verbose: bool | int = False,
) -> KhatriRaoDecomposition:
    r"""Approximate a matrix by a Khatri-Rao product of two or more factors.

    .. math:: \min_{U_1, \dots, U_D} \Vert X - U_1 \diamond \cdots \diamond U_D \Vert_F^2

    Rows are ordered as in ``tensorly.tenalg.khatri_rao``: those of the first factor vary
    slowest. For two factors the SVD start is the global optimum. For more, alternating least
    squares refines it to a local one. Matching columns of the factors trade a scale.
    Under torch the result can be differentiated twice in the matrix.

    Parameters
    ----------
    matrix : array, shape (..., I1 ... ID, R)
    sizes : sequence of int
        The factors' numbers of rows, I1 to ID.
    init : "svd", "random", list, an earlier result or a CPTensor
        A list is as in :func:`constrained_tucker`.
    n_iter_max, tol, stopping, random_state, callback, mask, verbose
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
    if math.prod(sizes) != (rows := matrix.shape[-2]):
        raise ValueError(f"sizes {sizes} multiply to {math.prod(sizes)}; matrix has {rows} rows.")
    audience = Audience(callback, verbose, tuple(matrix.shape[:-2]))
    fit = factorize_columns(matrix, mask, sizes, init, rule, random_state, audience)
    with audience.expecting(rule):
        warn_unconverged(fit.status, describe=Wording.DECOMPOSITION)
    return fit
