"""The few directions, among a block's J samples, that hold most of a capture's energy."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import tensorly as tl

from ...backend import Array, generator, ops, random_like
from ...tenalg import adjoint, gram, squared_norm

_MOST_DIRECTIONS = 24  # An indoor channel of 80 MHz has about this many; the rest is noise.
_MOST_COMPARED = 64  # Of a block's samples, to count how many are independent. Tests need no more.


def leading_directions(samples: Array, factors: Sequence[Array | float] = (1.0,)) -> Array:
    """Return (B, J, m) orthonormal columns that nearly span the (B, K, J) samples' strongest part.

    With (J,) ``factors`` they span the samples times each of those. They are random mixtures of the
    blocks, which is close enough for their uses.
    """
    B, K, J = samples.shape
    if J <= _MOST_DIRECTIONS:
        return ops.broadcast_to(ops.eye(J, samples), (B, J, J))
    rng, shape = generator(0, "directions"), (len(factors), _MOST_DIRECTIONS, K)
    weights = random_like(rng, shape, samples.real)
    mixtures = reduce(add, (ops.matmul(weights[at], samples) * x for at, x in enumerate(factors)))
    return tl.qr(adjoint(mixtures))[0]


def _stride(n_samples: int) -> int:
    return -(-n_samples // _MOST_COMPARED)


def n_compared(n_samples: int) -> int:
    """Return what :func:`independent_samples` gives for white noise."""
    return len(range(0, n_samples, _stride(n_samples)))


def independent_samples(residual: Array, n_spare: Array) -> Array:
    """Return how many of a block's J residuals are independent, as a (B,) real number.

    Noise has J of them. A misfit that all subcarriers share has few, and a test that counted J
    would be far too sure. The number is ``(tr C)^2 / tr C^2`` for their covariance ``C``, corrected
    for the chance correlations in a sample of ``n_spare`` blocks.
    """
    rows = residual[..., :: _stride(residual.shape[2])].swapaxes(1, 2)
    energy = ops.at_least(squared_norm(rows, 2), ops.tiny(rows))
    seen = squared_norm(gram(rows) / energy[:, None, None], 2)
    share = (n_spare * seen - 1) / ops.at_least(n_spare - seen, ops.tiny(seen))
    count = 1 / ops.at_most(ops.at_least(share, 1 / rows.shape[1]), 1.0)
    return tl.where(n_spare > 1, count, 1.0)


def white_share(samples: Array) -> Array:
    """Return roughly the (B,) share of the energy that is white noise, or 0 if nothing shows it.

    It is what lies outside the leading directions, which needs more blocks and samples than those.
    """
    _, K, J = samples.shape
    if min(K, J) <= _MOST_DIRECTIONS:
        return ops.zeros((len(samples),), samples.real)
    inside = squared_norm(samples @ leading_directions(samples), 2) / squared_norm(samples, 2)
    return (1 - inside) / (1 - _MOST_DIRECTIONS / min(K, J))
