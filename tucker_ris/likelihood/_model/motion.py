r"""The model whose G and offset move: ``G(x) = sum_q b_q(x) C_q`` over the clock ``x``.

``b_0`` is one. The other functions are the leading eigenvectors of a flat Doppler spectrum's
kernel, over the blocks' times and less its mean. So the ``C_q`` are independent, with the
eigenvalues as their variances (``prior.py``).

Function ``q`` and component ``n`` together act as one component, whose known factor is
``b_q(x_k) S[k, n]``. The moving model is therefore a still one with Q times the components, in
which the Q copies of H are *tied*: every step changes them alike. The cost, its gradient and the
Fisher information need no formula of their own.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from ...backend import Array, from_host, ops
from ...tenalg import flatten
from .blocks import Pair
from .model import Model
from .preconditioner import affords_blocks
from .side import Side

# Gauss-Legendre nodes that stand for the spectrum, one of them at zero. They give its kernel to
# 1e-4 up to 1.7 cycles in the capture.
N_LINES = 11


class DopplerBasis(NamedTuple):
    """Functions of the clock, each a sum of spectral lines. All arrays are on the host."""

    width: float  # The greatest shift, in cycles per capture.
    doppler: NDArray[Any]  # (N_LINES,) in cycles per capture
    amplitudes: NDArray[Any]  # (N_LINES, Q) of each line in each function
    variances: NDArray[Any]  # (Q,) zero for the constant; the others sum to one


def spectral_lines(doppler: Array, clock: Array) -> Array:
    """Return (..., K, lines) for (..., lines) cycles per capture, and a (K,) clock."""
    return tl.exp(1j * math.pi * (clock[:, None] * doppler[..., None, :]))


def doppler_basis(width: float, cutoff: float, clock: NDArray[Any]) -> DopplerBasis:
    """Return the basis for shifts of up to ``width`` cycles per capture, either way.

    Its functions are orthogonal over the (K,) clock, and have unit mean power. Those with less than
    ``cutoff`` times the variance of the first are left out.
    """
    nodes, weights = np.polynomial.legendre.leggauss(N_LINES)
    lines = np.exp(1j * np.pi * width * np.outer(clock, nodes))
    centring = np.eye(N_LINES, dtype=complex)
    centring[N_LINES // 2] -= lines.mean(0)  # The middle line is the constant.
    spectrum = centring * np.sqrt(weights / len(clock))
    _, values, right = np.linalg.svd(lines @ spectrum, full_matrices=False)
    kept = values**2 > cutoff * values[0] ** 2
    amplitudes = spectrum @ right[kept].conj().T * (len(clock) ** 0.5 / values[kept])
    amplitudes *= np.exp(-1j * np.angle(lines[-1] @ amplitudes))  # The SVD leaves a phase open.
    constant, variances = np.eye(N_LINES)[N_LINES // 2], values[kept] ** 2
    return DopplerBasis(
        width,
        width * nodes,
        np.column_stack([constant, amplitudes]),
        np.append(0, variances / variances.sum()),
    )


class MovingSide(Side):
    """A side's components, once for each of the (K, Q) functions."""

    def __init__(self, still: Side, functions: Array) -> None:
        self.known, self.n_ones, self.rank = still.known, still.n_ones, still.rank
        self.n_functions = int(functions.shape[1])
        self._hold(flatten(functions[:, :, None] * still.S[:, None], 2))
        self.is_tied = ops.arange(still.width, functions) < still.rank  # Not the offset's.

    def by_function(self, x: Array) -> Array:
        """Split the last axis into the functions and the still side's components."""
        return x.reshape(*x.shape[:-1], self.n_functions, -1)

    def tie(self, x: Array) -> Array:
        split = self.by_function(x)
        return tl.where(self.is_tied, split.mean(-2)[..., None, :], split).reshape(x.shape)

    def tie_information(self, matrix: Array) -> Array:
        tied = self.tie(self.tie(matrix).swapaxes(1, 2)).swapaxes(1, 2)
        # No step goes where the copies differ, so any information will do there.
        diagonal = tied * ops.eye(self.width, tied)
        return tied + diagonal - self.tie(diagonal)


class MovingModel(Model):
    """A still model's roles, in a Doppler basis. It needs a prior in its data.

    A *path* is a still model's ``theta`` as a sum of spectral lines, (B, N_LINES, size). It is the
    form in which fits with different bases are compared, and handed on.
    """

    sides: tuple[MovingSide, MovingSide]

    def __init__(self, still: Model, basis: DopplerBasis, clock: Array) -> None:
        super().__init__(still.family, still.roles)
        self.still, self.basis, self.clock = still, basis, clock
        self.doppler = from_host(basis.doppler, clock)
        self._amplitudes = from_host(basis.amplitudes, self.like)
        self.functions = spectral_lines(self.doppler, clock) @ self._amplitudes
        first, second = (MovingSide(side, self.functions) for side in still.sides)
        self.sides, self.n_functions = (first, second), first.n_functions
        self.sizes = tuple(size * self.n_functions for size in still.sizes)
        self.size = sum(self.sizes)
        self.anchored_blocks = None  # An anchor's fibre does not stay the same.

    def problem_bytes(self) -> int:
        blocks = self.L * sum(side.width for side in self.sides) ** 2 * affords_blocks(self)
        return super().problem_bytes() + 8 * blocks * int(self.like.dtype.itemsize)

    def least_squares(self) -> "MovingModel":
        return MovingModel(self.still.least_squares(), self.basis, self.clock)

    @cached_property
    def free(self) -> Array | None:
        """As in the still model, but an offset's ones in G are held: its copies share them."""
        if self.still.free is None:
            return None
        pairs = zip(self.still.unpack(self.still.free), self.sides, strict=True)
        free = self.still.pack(*(Pair(H, G * side.is_tied) for (H, G), side in pairs))
        return self._joined(tl.stack([free] * self.n_functions, axis=1))

    def tie(self, x: Array) -> Array:
        pairs = zip(self.unpack(x), self.sides, strict=True)
        return self.pack(*(Pair(side.tie(H), G) for (H, G), side in pairs))

    def _joined(self, thetas: Array) -> Array:
        """Turn a (B, Q, size) ``theta`` of the still model for each function into one of this."""
        count = len(thetas)

        def join(x: Array) -> Array:
            return flatten(x.reshape(count, self.n_functions, *x.shape[1:]).swapaxes(1, 2), 2)

        pairs = self.still.unpack(thetas.reshape(-1, self.still.size))
        return self.pack(*(Pair(join(H), join(G)) for H, G in pairs))

    @cached_property
    def _moves(self) -> Array:
        """The (1, size) flags of the still model's entries that move: G, and the offset in H."""
        pairs = []
        for side, rows in zip(self.sides, self.family.rows, strict=True):
            tied = side.is_tied
            H, G = (1, rows, len(tied)), (1, self.L, len(tied))
            pairs.append(Pair(ops.broadcast_to(~tied, H), ops.broadcast_to(tied, G)))
        return self.still.pack(*pairs)

    def _coefficients(self, theta: Array) -> Array:
        """Return the (B, Q, size) coefficients of the still model's ``theta``."""
        pairs = zip(self.unpack(theta), self.sides, strict=True)
        split = [side.by_function(x).swapaxes(1, 2) for pair, side in pairs for x in pair]
        thetas = tl.concatenate([flatten(x, 2) for x in split], axis=-1)
        is_constant = (ops.arange(self.n_functions, theta) == 0)[:, None]
        return tl.where(self._moves | is_constant, thetas, 0.0)

    def at_end(self, theta: Array) -> Array:
        """Return the still model's parameters at the last block. This map is linear."""
        return (self._coefficients(theta) * self.functions[-1][:, None]).sum(1)

    def mean(self, theta: Array) -> Array:
        """Return the still model's parameters in the mean over the blocks."""
        return self._coefficients(theta)[:, 0]

    def to_path(self, theta: Array) -> Array:
        return self._amplitudes @ self._coefficients(theta)

    def from_path(self, path: Array, doppler: Array) -> Array:
        """Return the parameters that are nearest to a path with these (B, N_LINES) lines."""
        projection = self.functions.conj().T @ spectral_lines(doppler, self.clock) / self.K
        thetas = projection @ path
        return self._joined(tl.where(self._moves, thetas, thetas[:, :1]))

    def from_still(self, theta: Array) -> Array:
        """Return the parameters of a still model's ``theta`` that does not move."""
        copies = [theta] + [tl.where(self._moves, 0.0, theta)] * (self.n_functions - 1)
        return self._joined(tl.stack(copies, axis=1))
