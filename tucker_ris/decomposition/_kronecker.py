"""The nearest Kronecker product. Rearranged, it is a Khatri-Rao product with a single column."""

import math
from collections.abc import Sequence

import tensorly as tl

from .._checks import check_count, check_pair
from .._status import Wording, warn_unconverged
from ..backend import Array, ArrayLike, RandomState, on_input_device
from ..tenalg import flatten
from ._arguments import Init, admit_data, admit_init
from ._audience import Audience, Callback
from ._khatri_rao import factorize_columns
from ._result import KroneckerDecomposition
from ._stopping import StoppingRule


def _as_column(matrix: Array, shapes: Sequence[tuple[int, int]]) -> Array:
    """Bring each factor's row and column index together, and list the entries."""
    batch, (rows, columns), count = matrix.shape[:-2], zip(*shapes, strict=True), len(shapes)
    axes = [len(batch) + at + count * side for at in range(count) for side in range(2)]
    paired = tl.transpose(matrix.reshape(*batch, *rows, *columns), [*range(len(batch)), *axes])
    return paired.reshape(*batch, -1, 1)


@on_input_device
def kronecker_factorization(
    matrix: ArrayLike,
    shapes: Sequence[tuple[int, int]],
    *,
    init: Init = "svd",
    n_iter_max: int = 500,
    tol: float = 1e-6,
    stopping: str = "relative",
    random_state: RandomState = None,
    callback: Callback | None = None,
    mask: ArrayLike | None = None,
    verbose: bool | int = False,
) -> KroneckerDecomposition:
    r"""Approximate a matrix by a Kronecker product of two or more factors.

    .. math:: \min_{U_1, \dots, U_D} \Vert X - U_1 \otimes \cdots \otimes U_D \Vert_F^2

    For two factors the result is the global optimum (Van Loan and Pitsianis). For more it is a
    local one. The factors trade a scale, which the first carries. Under torch the result can be
    differentiated twice in the matrix.

    Parameters
    ----------
    matrix : array, shape (..., I1 ... ID, J1 ... JD)
    shapes : sequence of (rows, columns) pairs
        Of the factors, in the order of ``tensorly.tenalg.kronecker``.
    init, n_iter_max, tol, stopping, random_state, callback, mask, verbose
        As in :func:`khatri_rao_factorization`.

    Returns
    -------
    KroneckerDecomposition
        It unpacks as its factors.

    See Also
    --------
    khatri_rao_factorization

    Examples
    --------
    >>> from tucker_ris.decomposition import kronecker_factorization
    >>> matrix = np.kron([[1.0, 2, 3], [4, 5, 6]], np.eye(4, 2))
    >>> A, B = kronecker_factorization(matrix, [(2, 3), (4, 2)])
    >>> np.allclose(np.kron(A, B), matrix)
    True
    """
    rule = StoppingRule(n_iter_max, tol, stopping)
    matrix, mask = admit_data("matrix", matrix, 2, mask)
    if not hasattr(shapes, "__len__") or len(shapes) < 2:
        raise ValueError(f"shapes must list those of at least two factors, got {shapes!r}.")
    pairs = (check_pair("Each of shapes", tuple(x) if getattr(x, "ndim", 0) else x) for x in shapes)
    sizes = [
        (check_count("A factor's rows", i), check_count("A factor's columns", j)) for i, j in pairs
    ]
    whole = tuple(math.prod(x) for x in zip(*sizes, strict=True))
    if whole != tuple(matrix.shape[-2:]):
        raise ValueError(
            f"shapes {sizes} multiply to {whole}; matrix has shape {tuple(matrix.shape)}."
        )
    if not isinstance(init, str):
        given = admit_init(init, dict(enumerate(sizes)), len(sizes), matrix)
        init = [
            flatten(given[at], 2)[..., None] if at in given else None for at in range(len(sizes))
        ]

    def folded(columns: Sequence[Array]) -> list[Array]:
        return [x.reshape(*x.shape[:-2], *size) for x, size in zip(columns, sizes, strict=True)]

    audience = Audience(callback, verbose, tuple(matrix.shape[:-2]), folded)
    fit = factorize_columns(
        _as_column(matrix, sizes),
        None if mask is None else _as_column(mask, sizes),
        [math.prod(size) for size in sizes],
        init,
        rule,
        random_state,
        audience,
    )
    with audience.expecting(rule):
        warn_unconverged(fit.status, describe=Wording.DECOMPOSITION)
    return KroneckerDecomposition(
        folded(fit.factors), fit.converged, fit.n_iter, fit.errors, status=fit.status
    )
