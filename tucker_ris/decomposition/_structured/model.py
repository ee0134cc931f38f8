"""The map from factors to fibres, its derivative, and the constants of a problem."""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, generator, ops, random_like
from ...tenalg import adjoint, expand, flatten, normalize, pinv, squared_norm
from .coupling import coupling_of


class Pair(NamedTuple):
    """The free factors of one side, or a change of them."""

    H: Array  # (B, I, N)
    G: Array  # (B, L, N)

    def columns(self) -> Array:
        """Return ``H diag(G[l])`` for each ``l``, as (B, L, I, N)."""
        return self.G[..., :, None, :] * self.H[..., None, :, :]

    def tangent(self, change: "Pair") -> Array:
        """Return the first-order change of :meth:`columns`."""
        return Pair(change.H, self.G).columns() + Pair(self.H, change.G).columns()

    def pull_back(self, columns: Array) -> "Pair":
        """Apply the adjoint of :meth:`tangent`."""
        return Pair(
            (columns * self.G.conj()[:, :, None, :]).sum(1),
            (columns * self.H.conj()[:, None, :, :]).sum(2),
        )


def _times(x: Array, matrix: Array) -> Array:
    """Multiply the last axis by a matrix, as one large product."""
    return (x.reshape(-1, x.shape[-1]) @ matrix).reshape(*x.shape[:-1], -1)


class Side:
    """One known (K, N) factor S, and what follows from it alone."""

    def __init__(self, S: Array, rows: int) -> None:
        self.rows, self.rank = rows, S.shape[1]
        # Columns of unit mean power; the caller gives ``scale`` back to the fitted H.
        peak = ops.amax(abs(S), 0)
        peak = peak + (peak == 0)
        norm = ops.abs2(S / peak).mean(0) ** 0.5
        self.scale = peak * (norm + (norm == 0))
        self.S = S / self.scale
        self._conjugate = ops.contiguous(self.S.conj())
        self._power = ops.contiguous(ops.abs2(self.S))

    def synthesize(self, columns: Array) -> Array:
        """Turn (..., N) columns into (..., K) fibres."""
        return _times(columns, self.S.T)

    def analyze(self, fibres: Array) -> Array:
        """Apply the adjoint of :meth:`synthesize`."""
        return _times(fibres, self._conjugate)

    def curvature(self, weights: Array) -> Array:
        """Return the diagonal of ``S^H diag(weights) S`` for real (..., K) weights."""
        return _times(weights, self._power)

    def regress(self, fibres: Array) -> Array:
        """Return the columns whose fibres are nearest to the given ones."""
        if self.is_orthogonal:
            return self.analyze(fibres) * (1 / self.S.shape[0])
        return _times(fibres, self._inverse)

    @cached_property
    def is_orthogonal(self) -> bool:
        """Whether the columns are orthogonal, by a probe that costs O(K N)."""
        probe = random_like(generator(0, "probe"), (4, self.rank), self.S)
        defect = self.analyze(self.synthesize(probe)) / self.S.shape[0] - probe
        return float(squared_norm(defect, 2)) < 1e-8

    @cached_property
    def projector(self) -> Array:
        """The (K, K) matrix that, from the right, projects fibres on the span of S."""
        return self.synthesize(self.regress(ops.eye(self.S.shape[0], self.S)))

    @cached_property
    def _inverse(self) -> Array:
        if self.rank > 128 and self.S.shape[0] > self.rank:  # Far cheaper than an SVD.
            gram = adjoint(self.S) @ self.S
            ridge = 10 * ops.eps(gram) * self.S.shape[0] * ops.eye(self.rank, gram)
            return ops.solve(gram + ridge, adjoint(self.S)).T
        return pinv(self.S).T


class Model:
    """Sizes, known factors and noise structure: all that problems of a batch share.

    The unknowns of a problem are one vector ``theta``: H1, G1, H2 and G2, row by row.
    ``precision`` is that of the additive noise across ``l``, over ``sigma2``. ``noise_count`` is
    the number of further samples that hold additive noise alone.
    """

    def __init__(
        self,
        known: tuple[Array, Array],
        rows: tuple[int, int],
        precision: Array,
        noise_count: int = 0,
        fibre_noise: bool = True,
    ) -> None:
        self.sides = (Side(known[0], rows[0]), Side(known[1], rows[1]))
        self.coupling = coupling_of(precision)
        (self.I, self.J), self.K, self.L = rows, known[0].shape[0], precision.shape[0]
        self.n_slices, self.noise_count = self.K * self.L, noise_count
        # With no sample of the additive noise alone, the two kinds cannot be told apart.
        self.fibre_noise = fibre_noise and (self.I > 1 or noise_count > 0)
        # With so few slices, their directions alone hardly determine the factors.
        self.is_scarce = any(2 * side.rank > self.K for side in self.sides)
        self.sizes = tuple((side.rows + self.L) * side.rank for side in self.sides)
        self.size = sum(self.sizes)
        # Scales that the data cannot show: one for each column of each side, and one for each l.
        self.n_scales = sum(side.rank for side in self.sides) + self.L
        self.n_free = self.size - self.n_scales
        # What the rank-one slices hold beyond the free parameters.
        self.n_redundant = self.n_slices * (self.I + self.J - 1) - self.n_free
        # The first fibres' directions take up the first side's parameters, as far as they can.
        # The rest are fitted to the second fibres. Counting only the degrees of freedom that
        # this leaves there removes the bias of nu.
        seen = min(self.sizes[0] - self.sides[0].rank - self.L, self.n_slices * (self.I - 1))
        self.columns = max(self.J - (self.n_free - seen) / self.n_slices, 0.1 * self.J)

    def without_fibre_noise(self) -> "Model":
        """Return the model of plain least squares."""
        plain = copy(self)
        plain.fibre_noise = False
        return plain

    def problem_bytes(self) -> int:
        """Return the working memory of one problem, when no Fisher matrix is formed."""
        fibres = self.L * (self.I + self.J + self.coupling.width * (self.I + self.J))
        entries = 7 * self.n_slices * self.I * self.J + 8 * fibres * max(self.K, self.sides[0].rank)
        return int(entries * self.sides[0].S.dtype.itemsize)

    def matrix_bytes(self) -> int:
        """Return the working memory of one problem's Fisher matrix."""
        jacobian = self.size * self.n_slices * self.coupling.width**2
        return int((5 * self.size**2 + 4 * jacobian) * self.sides[0].S.dtype.itemsize)

    def unpack(self, theta: Array) -> tuple[Pair, Pair]:
        first = theta[:, : self.sizes[0]].reshape(-1, self.I + self.L, self.sides[0].rank)
        second = theta[:, self.sizes[0] :].reshape(-1, self.J + self.L, self.sides[1].rank)
        return (
            Pair(first[:, : self.I], first[:, self.I :]),
            Pair(second[:, : self.J], second[:, self.J :]),
        )

    def pack(self, first: Pair, second: Pair) -> Array:
        return tl.concatenate([flatten(factor, 2) for factor in (*first, *second)], axis=-1)

    def balance(self, theta: Array, scale: Array) -> Array:
        """Rescale the factors to moderate sizes, and their tensor by ``1 / scale``."""
        (H1, G1), (H2, G2) = self.unpack(theta)
        (G1, s1), (H2, s2), (G2, s3) = (normalize(x, 2) for x in (G1, H2, G2))
        H1, s0 = normalize(H1, 2)
        H2 = H2 * expand(s0 * s1 * s2 / scale * s3, 2)
        return self.pack(Pair(H1, G1), Pair(H2, G2))

    def fibres(self, theta: Array) -> tuple[Array, Array]:
        first, second = self.unpack(theta)
        return self.sides[0].synthesize(first.columns()), self.sides[1].synthesize(second.columns())

    def pull_back(self, pairs: tuple[Pair, Pair], a: Array, b: Array) -> Array:
        """Turn derivatives with respect to the fibres into those with respect to ``theta``."""
        return self.pack(
            pairs[0].pull_back(self.sides[0].analyze(a)),
            pairs[1].pull_back(self.sides[1].analyze(b)),
        )
