"""Products, unfoldings and norms over the trailing axes of a batch."""

import math
from collections.abc import Mapping, Sequence

from ..backend import Array, ops


def adjoint(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def gram(rows: Array) -> Array:
    """Return the inner products of a matrix's rows, ``X X^H``."""
    return rows @ adjoint(rows)


def flatten(x: Array, order: int) -> Array:
    """Merge the last ``order`` axes into one."""
    return x if order == 1 else x.reshape(*x.shape[: x.ndim - order], -1)


def squared_norm(x: Array, order: int) -> Array:
    """Return the sum of squared moduli over the last ``order`` axes."""
    return ops.energy(flatten(x, order))


def expand(x: Array, count: int) -> Array:
    """Append ``count`` axes of length one."""
    return x.reshape((*x.shape, *(1,) * count))


def peak(x: Array, order: int) -> Array:
    """Return the largest real or imaginary part, in modulus, over the last ``order`` axes."""
    return ops.largest_part(flatten(x, order))


def normalize(x: Array, order: int) -> tuple[Array, Array]:
    """Divide each problem by its :func:`peak`, so that no square under- or overflows.

    Returns the quotient and the divisor, which is one for a problem of zeros.
    """
    scale = peak(x, order)
    scale = scale + (scale == 0)
    return x * expand(1 / scale, order), scale


def khatri_rao(matrices: Sequence[Array]) -> Array:
    """Return the column-wise Kronecker product; the first matrix's rows vary slowest."""
    product = matrices[0]
    for matrix in matrices[1:]:
        pairs = product[..., :, None, :] * matrix[..., None, :, :]
        product = pairs.reshape(*pairs.shape[:-3], -1, pairs.shape[-1])
    return product


def kron(left: Array, right: Array) -> Array:
    """Return the Kronecker product of two matrices."""
    blocks = left[..., :, None, :, None] * right[..., None, :, None, :]
    return blocks.reshape(*blocks.shape[:-4], left.shape[-2] * right.shape[-2], -1)


def _around(tensor: Array, mode: int, order: int) -> Array:
    """View the last ``order`` axes as three: those before ``mode``, that one, and those after."""
    at, shape = tensor.ndim - order, tensor.shape
    return tensor.reshape(*shape[:at], math.prod(shape[at : at + mode]), shape[at + mode], -1)


def unfold(tensor: Array, mode: int, order: int) -> Array:
    """Unfold the last ``order`` axes along ``mode``, with TensorLy's order of columns."""
    return flatten(_around(tensor, mode, order).swapaxes(-2, -3), 2)


def multi_mode_dot(tensor: Array, matrices: Mapping[int, Array], order: int) -> Array:
    """Multiply each listed mode of the last ``order`` axes by its matrix. No axis is moved."""
    # The modes that shrink most go first, which keeps the intermediate tensors small.
    for mode in sorted(matrices, key=lambda m: matrices[m].shape[-2] / matrices[m].shape[-1]):
        matrix, sizes = matrices[mode], list(tensor.shape[-order:])
        sizes[mode], parts = matrix.shape[-2], _around(tensor, mode, order)
        if parts.shape[-1] == 1:
            product = parts[..., 0] @ matrix.swapaxes(-1, -2)
            tensor = product.reshape(*product.shape[:-2], *sizes)
        else:
            product = matrix[..., None, :, :] @ parts
            tensor = product.reshape(*product.shape[:-3], *sizes)
    return tensor


def across(direction: Array, x: Array) -> Array:
    """Remove the part of ``x`` along ``direction``, on the last axis."""
    share = ops.vecdot(direction, x) / (squared_norm(direction, 1) + ops.tiny(x))
    return x - direction * share[..., None]


def effective_rank(rows: Array) -> Array:
    """Return how many equal singular values would give a matrix its two lowest even moments."""
    covariance = gram(flatten(rows, rows.ndim - 2))
    power = ops.diagonal(covariance).real.sum(-1)
    return power**2 / (squared_norm(covariance, 2) + ops.tiny(rows))


def unit_modulus(x: Array) -> Array:
    """Return ``x / |x|``, and one for zero."""
    x = x + (x == 0)
    return x / abs(x)


def squarest(count: int) -> tuple[int, int]:
    """Return the rows and columns of the most nearly square grid of so many entries."""
    rows = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    return rows, count // rows
