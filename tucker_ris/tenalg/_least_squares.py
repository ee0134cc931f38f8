"""Batched least squares that gives the minimum-norm answer to rank-deficient problems."""

import math
import operator
from collections.abc import Callable
from functools import partial

import tensorly as tl

from ..backend import Array, is_differentiated, ops
from ._batch import put
from ._products import adjoint, normalize, squared_norm

_DIRECT_INVERSE = 40  # Up to this size, elimination is the faster.
_LARGEST_BATCHED_SVD = 32  # Rows or columns. Beyond it, cupy takes one matrix at a time.
# On a GPU, asking whether to stop makes the host wait. A step after the end changes nothing.
_STEPS_BETWEEN_WAITS = 4
_DERIVATIVES = 3  # The orders in which a leading singular vector can be differentiated.


def _reciprocal_above(values: Array, cutoff: Array) -> Array:
    kept = values > cutoff
    return kept / tl.where(kept, values, 1.0)


def pinv(matrix: Array) -> Array:
    """Return the Moore-Penrose pseudo-inverse."""
    return ops.pinv(matrix, 4 * math.sqrt(max(matrix.shape[-2:])) * ops.eps(matrix))


def solve_gram(gram: Array, rhs: Array) -> Array:
    """Return ``pinv(gram) @ rhs`` for positive semidefinite ``(B, n, n)`` and ``(B, n, m)``.

    Elimination solves the regular problems. One more right-hand side, a chirp that no
    structured null vector is orthogonal to, exposes the singular ones, and only they pay for
    an eigendecomposition.
    """
    n = gram.shape[-1]
    cutoff = 4 * math.sqrt(n) * ops.eps(gram)
    weight = ops.diagonal(gram).real[..., None] ** 0.5
    chirp = tl.cos(0.7 * ops.cast(ops.arange(n, gram) ** 2, weight.dtype))[:, None]
    with ops.quiet():
        both = ops.solve(gram, tl.concatenate([rhs, ops.cast(weight * chirp, rhs.dtype)], axis=-1))
        growth = squared_norm(weight * both[..., -1:], 2) ** 0.5
    solution, singular = both[..., :-1], ~(growth < 0.01 / cutoff)
    if bool(singular.any()):
        values, vectors = ops.eigh(gram[singular])
        inverse = _reciprocal_above(values, cutoff * values[..., -1:])
        least = (vectors * inverse[..., None, :]) @ (adjoint(vectors) @ rhs[singular])
        solution = put(solution, singular, least)
    return solution


def definite_inverse(matrix: Array) -> Array:
    """Invert Hermitian positive definite matrices by halving, in few and large products."""
    n = matrix.shape[-1]
    if n <= _DIRECT_INVERSE:
        return ops.inv(matrix)
    h, inverse = n // 2, ops.zeros(matrix.shape, matrix)
    top = definite_inverse(matrix[..., :h, :h])
    gain = matrix[..., h:, :h] @ top
    inverse[..., h:, h:] = bottom = definite_inverse(
        matrix[..., h:, h:] - gain @ matrix[..., :h, h:]
    )
    inverse[..., h:, :h] = corner = -(bottom @ gain)
    inverse[..., :h, h:] = adjoint(corner)
    inverse[..., :h, :h] = top - adjoint(gain) @ corner
    return inverse


def definite_solver(matrix: Array) -> Callable[[Array], Array]:
    """Return what applies :func:`definite_inverse`, at half its cost for a few vectors."""
    h = matrix.shape[-1] // 2
    if matrix.shape[-1] <= _DIRECT_INVERSE:
        return partial(operator.matmul, ops.inv(matrix))
    top = definite_inverse(matrix[..., :h, :h])
    gain = top @ matrix[..., :h, h:]
    bottom = definite_solver(matrix[..., h:, h:] - matrix[..., h:, :h] @ gain)

    def solve(rhs: Array) -> Array:
        upper = top @ rhs[..., :h, :]
        lower = bottom(rhs[..., h:, :] - matrix[..., h:, :h] @ upper)
        return tl.concatenate([upper - gain @ lower, lower], axis=-2)

    return solve


def strongest_singular(matrix: Array) -> tuple[Array, Array, Array]:
    """Return a thin SVD of which only the strong part is wanted.

    A large one comes from the eigenvectors of the smaller Gram matrix, since cupy would loop over
    the batch. Vectors whose value is under the root of the rounding error are then arbitrary.
    """
    rows, columns = matrix.shape[-2:]
    if max(rows, columns) <= _LARGEST_BATCHED_SVD:
        return ops.svd(matrix)
    if rows > columns:
        left, values, right = strongest_singular(adjoint(matrix))
        return adjoint(right), values, adjoint(left)
    unit, scale = normalize(matrix, 2)
    descending = rows - 1 - ops.arange(rows, matrix)
    left = ops.eigh(unit @ adjoint(unit))[1][..., descending]
    right = adjoint(left) @ unit
    values = ops.energy(right) ** 0.5
    right = right / ops.at_least(values, ops.tiny(values))[..., None]
    return left, values * scale[..., None], right


def leading_pair(matrix: Array) -> tuple[Array, Array]:
    """Return the best rank-one approximation ``u v^T``, with ``u`` of unit norm."""
    left, values, right = strongest_singular(matrix)
    return left[..., 0], values[..., :1] * right[..., 0, :]


def leading_vector(matrix: Array) -> Array:
    """Return the leading left singular vector, turned so that its largest entry is positive.

    The derivative of an SVD is undefined where any two singular values are equal, as they are
    for a matrix of rank one. So the SVD is taken as a constant, and Newton's corrections, whose
    values are rounding error, carry the derivatives of this one vector: each one more order.
    """
    left, values, _ = strongest_singular(ops.detach(matrix))
    u, top = left[..., :1], values[..., :1, None] ** 2
    gap = _reciprocal_above(top - values[..., None] ** 2, ops.eps(top) ** 0.5 * top)
    # The gap to directions that a thin SVD leaves out.
    outside = _reciprocal_above(top, ops.zeros_like(top))
    for _ in range(_DERIVATIVES if is_differentiated(matrix) else 0):
        image = matrix @ (adjoint(matrix) @ u)
        defect = image - u * (adjoint(u) @ image)
        u = u + outside * defect + left @ ((gap - outside) * (adjoint(left) @ defect))
        u = u / squared_norm(u, 2)[..., None, None] ** 0.5
    u = u[..., 0]
    largest = tl.argmax(abs(u), -1)[..., None] == ops.arange(u.shape[-1], u)
    pivot = (u * largest).sum(-1)[..., None]
    return u * (abs(pivot) / pivot)


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    rhs: Array,
    *,
    reduction: float,
    n_iter_max: int,
) -> tuple[Array, Array]:
    """Solve Hermitian positive semidefinite systems, one for each row of ``rhs``.

    A problem stops once its squared preconditioned residual has shrunk by ``reduction``, so
    its answer does not depend on the others. Returns the solutions, and which problems stopped.
    """
    solution, residual, direction = ops.zeros_like(rhs), rhs, precondition(rhs)
    energy = ops.vecdot(residual, direction).real
    target, guard = reduction * energy, ops.tiny(rhs)
    active = energy > 0
    stride = _STEPS_BETWEEN_WAITS if ops.is_on_gpu(rhs) else 1
    for count in range(1, n_iter_max + 1):
        image = apply(direction)
        curvature = ops.vecdot(direction, image).real
        active = active & (curvature > 0)
        step = (active * energy / ops.at_least(curvature, guard))[:, None]
        solution, residual = solution + step * direction, residual - step * image
        search, previous = precondition(residual), energy
        energy = ops.vecdot(residual, search).real
        active = active & (energy > target)
        if count % stride == 0 and not bool(active.any()):
            break
        direction = search + (active * energy / ops.at_least(previous, guard))[:, None] * direction
    return solution, ~active
