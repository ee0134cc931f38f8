"""Algebra of the L x L matrices by which the noise correlates the slices of one k.

The additive noise has a known precision matrix ``Gamma`` across ``l``. Where that is diagonal,
so is every matrix derived from it. The two classes here give both cases one set of formulas:
a matrix is stored as (..., L, L, K), or its diagonal as (..., L, 1, K).
"""

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import flatten


class Uncorrelated:
    """Noise that is independent across ``l``."""

    width = 1

    def __init__(self, precision: Array) -> None:
        """``precision`` is the (L, L) matrix ``Gamma``."""
        self.gamma = ops.diagonal(precision)[:, None, None]
        # The variance of each slice's noise on its own, over sigma2.
        self.variance = 1 / self.gamma.real
        self.identity = ops.zeros((1, 1, 1), precision) + 1
        self._white = float(abs(self.gamma - 1).max()) < 100 * ops.eps(precision)
        # The share of the slices that counts as independent in a sum of energies.
        self.independence = 1.0

    def mix(self, slices: Array) -> Array:
        """Apply ``Gamma`` to (B, L, I, J, K)."""
        return slices if self._white else self.gamma[..., None] * slices

    def colour(self, white: Array) -> Array:
        """Give white (B, L, I, J, K) noise the covariance ``Gamma^-1``."""
        return white * self.variance[..., None] ** 0.5

    def mul(self, matrix: Array, x: Array) -> Array:
        """Multiply fibres, or another matrix, from the left."""
        return matrix * x

    def outer(self, x: Array, y: Array) -> Array:
        """Return ``x y^H`` of two sets of fibres."""
        return self.product(x, y.conj())

    def product(self, x: Array, y: Array) -> Array:
        """Return ``x y^T``."""
        return (x * y).sum(-2)[..., None, :]

    def transpose(self, matrix: Array) -> Array:
        return matrix

    def trace(self, left: Array, right: Array) -> Array:
        """Return the trace of a product, for each ``k``."""
        return (left * self.transpose(right)).sum(-2).sum(-2)

    def inv(self, matrix: Array) -> Array:
        return 1 / matrix

    def logdet(self, matrix: Array) -> Array:
        """Return the log-determinants, summed over ``k``."""
        return flatten(tl.log(abs(matrix)), 3).sum(-1)

    def diagonal(self, matrix: Array) -> Array:
        """Return the real diagonal, as (..., L, 1, K)."""
        return matrix.real

    def gram(self, x: Array, y: Array) -> Array:
        """Return ``Gamma * (conj(x) y^T)``: inner products of fibres in the noise's metric."""
        return self.gamma * self.transpose(self.outer(y, x))

    def lift(self, matrix: Array, x: Array) -> Array:
        """Apply the adjoint of ``y -> gram(x, y)`` to a matrix."""
        return self.mul(self.gamma * self.transpose(matrix), x)


class Correlated(Uncorrelated):
    """Noise that is correlated across ``l``."""

    def __init__(self, precision: Array) -> None:
        self.width = precision.shape[0]
        self.gamma = precision[:, :, None]
        covariance = ops.inv(precision)
        self.variance = ops.diagonal(covariance).real[:, None, None]
        self.independence = self.width / float(ops.abs2(_correlation(covariance)).sum())
        self.identity = ops.eye(self.width, precision)[:, :, None]

    def mix(self, slices: Array) -> Array:
        return (self.gamma[..., 0] @ flatten(slices, 3)).reshape(slices.shape)

    def colour(self, white: Array) -> Array:
        root = ops.cholesky(ops.inv(self.gamma[None, :, :, 0]))
        return (root @ flatten(white, 3)).reshape(white.shape)

    def mul(self, matrix: Array, x: Array) -> Array:
        return (matrix[..., :, :, None, :] * x[..., None, :, :, :]).sum(-3)

    def product(self, x: Array, y: Array) -> Array:
        return (x[..., :, None, :, :] * y[..., None, :, :, :]).sum(-2)

    def transpose(self, matrix: Array) -> Array:
        return matrix.swapaxes(-3, -2)

    def inv(self, matrix: Array) -> Array:
        return tl.moveaxis(ops.inv(tl.moveaxis(matrix, -1, -3)), -3, -1)

    def logdet(self, matrix: Array) -> Array:
        return ops.logdet(tl.moveaxis(matrix, -1, -3)).sum(-1)

    def diagonal(self, matrix: Array) -> Array:
        return (matrix * self.identity).real.sum(-2)[..., None, :]


def _correlation(matrix: Array) -> Array:
    scale = ops.diagonal(matrix).real ** -0.5
    return matrix * scale * scale[:, None]


def correlation_of(precision: Array) -> Uncorrelated:
    """Choose the algebra that a precision matrix needs."""
    across = _correlation(precision) - ops.eye(precision.shape[0], precision)
    # A correlation this weak changes no error by more than its square.
    return Correlated(precision) if float(abs(across).max()) > 1e-3 else Uncorrelated(precision)
