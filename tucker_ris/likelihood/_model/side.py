"""The known factor of one side, and what follows from it alone."""

import math
from functools import cached_property

import numpy as np
import tensorly as tl

from ...backend import Array, from_host, generator, ops, random_like, to_numpy
from ...tenalg import adjoint, pinv, squared_norm

_SVD_RANK = 128  # Above this the normal equations are far cheaper than a pseudo-inverse.
_COHERENCE_PROBES = 16  # They give it to about a quarter, where one row is often repeated.
_SAME_ROW_DIGITS = 4  # Single precision keeps equal rows equal to more digits than this.


def _times(x: Array, matrix: Array) -> Array:
    """Multiply the last axis by a matrix, in one product for each problem.

    A single product for all would round each problem by its place in the batch.
    """
    rows = x.reshape(x.shape[0] if x.ndim > 2 else 1, -1, x.shape[-1])
    return (rows @ matrix).reshape(*x.shape[:-1], -1)


class Side:
    """A (K, N) matrix S, followed by ``n_ones`` columns of ones for an offset."""

    def __init__(self, S: Array, n_ones: int = 0) -> None:
        self.known, self.n_ones = S, n_ones
        if n_ones:
            S = tl.concatenate([S, ops.ones((S.shape[0], n_ones), S)], axis=1)
        self.rank = int(self.known.shape[1])
        # Columns of unit mean power; the caller gives ``scale`` back to the fitted H.
        peak = ops.amax(abs(S), 0)
        peak = peak + (peak == 0)
        norm = ops.abs2(S / peak).mean(0) ** 0.5
        self.scale = peak * (norm + (norm == 0))
        self._hold(S / self.scale)

    def _hold(self, S: Array) -> None:
        self.S, self.width = S, int(S.shape[1])
        self._conjugate = ops.contiguous(self.S.conj())
        self._power = ops.contiguous(ops.abs2(self.S))

    @cached_property
    def span(self) -> "Side":
        """The side with the same span, and no repeated column of ones."""
        return Side(self.known, 1) if self.n_ones > 1 else self

    def tie(self, x: Array) -> Array:
        """Give the components that share a column of H their mean, on the last axis. None do."""
        return x

    def tie_information(self, matrix: Array) -> Array:
        """Return a regular matrix that acts on tied columns as this (B, R, R) information does."""
        return matrix

    def synthesize(self, columns: Array) -> Array:
        """Turn (..., R) columns into (..., K) fibres."""
        return _times(columns, self.S.T)

    def analyze(self, fibres: Array) -> Array:
        """Apply the adjoint of :meth:`synthesize`."""
        return _times(fibres, self._conjugate)

    def gram(self, weights: Array) -> Array:
        """Return ``S^H diag(weights) S`` for (..., K) weights."""
        rows, h = self._conjugate.T * weights[..., None, :], self.width // 2
        if self.width <= _SVD_RANK:
            return _times(rows, self.S)
        top, corner = rows[..., :h, :] @ self.S, rows[..., h:, :] @ self.S[:, h:]
        bottom = tl.concatenate([adjoint(top[..., h:]), corner], axis=-1)  # It is Hermitian.
        return tl.concatenate([top, bottom], axis=-2)

    def curvature(self, weights: Array) -> Array:
        """Return the diagonal of :meth:`gram`, for real weights."""
        return _times(weights, self._power)

    def regress(self, fibres: Array) -> Array:
        """Return the columns whose fibres are nearest to the given ones."""
        if self.is_orthogonal:
            return self.analyze(fibres) * (1 / self.S.shape[0])
        return _times(fibres, self._inverse)

    def project(self, fibres: Array) -> Array:
        """Return the nearest fibres in the span of S."""
        return self.synthesize(self.regress(fibres))

    @cached_property
    def is_orthogonal(self) -> bool:
        """Whether the columns are orthogonal, by a probe that costs O(K N)."""
        probe = random_like(generator(0, "probe"), (4, self.width), self.S)
        defect = self.analyze(self.synthesize(probe)) / self.S.shape[0] - probe
        return float(squared_norm(defect, 2)) < 1e-8

    @cached_property
    def coherence(self) -> float:
        """How much more than random rows these resemble each other, in the mean square; from 1."""
        K = self.S.shape[0]
        probe = random_like(generator(0, "probe"), (_COHERENCE_PROBES, self.width), self.S)
        image = self.analyze(self.synthesize(probe))
        all_pairs = float(squared_norm(image, 2) / squared_norm(probe, 2))
        return max((all_pairs - K * self.width) / max(K * (K - 1), 1), 1.0)

    @cached_property
    def projector(self) -> Array:
        """The (K, K) matrix that applies :meth:`project` from the right."""
        return self.project(ops.eye(self.S.shape[0], self.S))

    @cached_property
    def offset_signature(self) -> Array:
        """The (K,) part of a constant that S cannot imitate; if there is none, the constant."""
        ones = ops.ones((self.S.shape[0],), self.S)
        outside = ones - self.project(ones)
        return outside if float(ops.abs2(outside).mean()) > 1e-3 else ones

    @cached_property
    def anchor_blocks(self) -> Array:
        """The (K,) flags of the largest group of blocks that have one row, up to a gain."""
        probes = self.S @ random_like(generator(0, "probe"), (self.width, 2), self.S)
        ratio = probes[:, 0] / (probes[:, 1] + (probes[:, 1] == 0))
        keys = to_numpy(tl.where(probes[:, 1] != 0, ratio, math.nan)).round(_SAME_ROW_DIGITS)
        _, group, sizes = np.unique(keys, return_inverse=True, return_counts=True, equal_nan=False)
        return from_host(group == sizes.argmax(), self.S)

    @cached_property
    def _inverse(self) -> Array:
        if self.width > _SVD_RANK and self.S.shape[0] > self.width:
            gram = adjoint(self.S) @ self.S
            ridge = 10 * ops.eps(gram) * self.S.shape[0] * ops.eye(self.width, gram)
            return ops.solve(gram + ridge, adjoint(self.S)).T
        return pinv(self.S).T
