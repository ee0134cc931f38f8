r"""The Fisher information of the model, as an operator and as a matrix.

A change ``(da, db)`` of the fibres moves ``a`` along itself by ``T = Phi^-1 gram(a, da)``. By
the Slepian-Bangs formula, half its information is, summed over ``k``::

    tr(gram(da, da) Pi) / sigma2 - tr(T^H Phi T Pi) / sigma2 + |db + T b|^2_Omega
        + tr(T^H Omega T Lambda) + J Re tr((Omega T D)^2)

with ``D = diag(nu)``, ``Lambda = J D Omega D`` and ``Pi = b b^H + Lambda``. The last term alone
is not Hermitian. It is as weak as the noise, so the solver leaves it out; the bound keeps it.
"""

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import adjoint, expand, flatten, kron
from .model import Model, Pair, Side


class Fisher:
    """The information at one point of each problem."""

    def __init__(
        self,
        model: Model,
        theta: Array,
        a: Array,
        b: Array,
        Phi_inv: Array,
        Omega: Array,
        sigma2: Array,
        nu: Array,
        columns: float,
    ) -> None:
        algebra = model.coupling
        self.model, self.pairs, self.a, self.b = model, model.unpack(theta), a, b
        self.Phi_inv, self.Omega, self.columns = Phi_inv, Omega, columns
        self.D = nu * algebra.identity
        self.Lambda = columns * nu * algebra.mul(Omega, self.D)
        self.Pi = (algebra.outer(b, b) + self.Lambda) * expand(1 / sigma2, 3)  # over sigma2
        self.Psi = algebra.gamma * algebra.transpose(self.Pi)  # The weight of da.

    def apply(self, change: Array) -> Array:
        """Multiply (B, n) changes of ``theta`` by the Hermitian part, in O(K N L (I + J))."""
        model, algebra, mul = self.model, self.model.coupling, self.model.coupling.mul
        da, db = (
            side.synthesize(pair.tangent(step))
            for side, pair, step in zip(model.sides, self.pairs, model.unpack(change), strict=True)
        )
        T = mul(self.Phi_inv, algebra.gram(self.a, da))
        u = mul(self.Omega, db + mul(T, self.b))
        along = algebra.outer(u, self.b) + mul(self.Omega, mul(T, self.Lambda))
        along = mul(self.Phi_inv, along) - mul(T, self.Pi)
        return model.pull_back(self.pairs, mul(self.Psi, da) + algebra.lift(along, self.a), u)

    def scaling(self) -> Array:
        """Return a positive (B, n) approximation of the diagonal, for preconditioning."""
        scaled = []
        weights = (self.Psi, self.Omega)
        for side, (H, G), weight in zip(self.model.sides, self.pairs, weights, strict=True):
            curvature = side.curvature(self.model.coupling.diagonal(weight)[:, :, 0])
            for_H = (ops.abs2(G) * curvature).sum(1)[:, None]
            for_G = ops.abs2(H).sum(1)[:, None] * curvature
            # A column that has faded away must not get an unbounded step.
            for_H, for_G = (
                x + (1e-6 * x.mean(-1)[..., None] + ops.tiny(x)) for x in (for_H, for_G)
            )
            scaled.append(Pair(ops.broadcast_to(for_H, H.shape), for_G))
        return self.model.pack(*scaled)

    def matrix(self) -> Array:
        """Return the Hermitian part, as (B, n, n)."""
        model, algebra, mul = self.model, self.model.coupling, self.model.coupling.mul
        Omega = self.Omega[:, None]
        overlap, T = self._motion()
        weighted = mul(Omega, T)
        along = mul(weighted, (algebra.outer(self.b, self.b) + self.Lambda)[:, None])
        along = along - mul(overlap, self.Pi[:, None])
        first = self._weighted_gram(model.sides[0], self.pairs[0], self.Psi) + _gram(T, along)
        cross = _gram(self._outer_jacobian(model.sides[1], self.pairs[1], self.b), weighted)
        second = self._weighted_gram(model.sides[1], self.pairs[1], self.Omega)
        return _blocks(first, adjoint(cross), cross, second)

    def solve(self, ridge: Array, rhs: Array) -> Array:
        """Solve with the Hermitian part plus a positive (B, n) diagonal, by elimination."""
        system = self.matrix()
        diagonal = ops.arange(rhs.shape[-1], rhs)
        system[:, diagonal, diagonal] += ridge
        root = ops.diagonal(system).real ** -0.5
        system = system * (root[:, :, None] * root[:, None, :])
        return root * ops.solve(system, (root * rhs)[..., None])[..., 0]

    def real_matrix(self) -> Array:
        """Return half the whole information for ``(Re theta, Im theta)``, as (B, 2n, 2n)."""
        algebra, n = self.model.coupling, self.model.sizes[0]
        F = self.matrix()
        Omega_T = algebra.mul(self.Omega[:, None], self._motion()[1])
        Y = algebra.mul(Omega_T, self.D[:, None])
        E = ops.zeros(F.shape, F)
        E[:, :n, :n] = self.columns * _gram(algebra.transpose(Y).conj(), Y)
        return _blocks(F.real + E.real, -F.imag - E.imag, F.imag - E.imag, F.real - E.real)

    def _motion(self) -> tuple[Array, Array]:
        """Return ``gram(a, da)`` and ``T`` for each parameter of the first side."""
        algebra = self.model.coupling
        outer = self._outer_jacobian(self.model.sides[0], self.pairs[0], self.a)
        overlap = algebra.gamma * algebra.transpose(outer)
        return overlap, algebra.mul(self.Phi_inv[:, None], overlap)

    def _unit_fibres(self, side: Side) -> Array:
        """Return the (L, N, L, 1, K) fibres that are ``S[k, n]`` at one ``l`` and else zero."""
        return ops.eye(self.model.L, side.S)[:, None, :, None, None] * side.S.T[:, None, None, :]

    def _outer_jacobian(self, side: Side, pair: Pair, x: Array) -> Array:
        """Return ``dx x^H`` for each parameter of the side with fibres ``x``, on axis 1."""
        outer, (H, G) = self.model.coupling.outer, pair
        spread = G.swapaxes(1, 2)[:, None, :, :, None, None] * side.S.T[:, None, None, :]
        for_H = outer(spread, x.swapaxes(1, 2)[:, :, None, :, None, :])
        matched = (adjoint(H)[:, None] @ x).swapaxes(1, 2)
        for_G = outer(self._unit_fibres(side), matched[:, None, :, :, None, :])
        both = tl.concatenate([for_H, for_G], axis=1)
        return both.reshape(both.shape[0], -1, *both.shape[3:])

    def _weighted_gram(self, side: Side, pair: Pair, weight: Array) -> Array:
        """Return the matrix of ``|dx|^2_weight`` in the parameters of one side."""
        (H, G), L, N = pair, self.model.L, side.rank
        units = self._unit_fibres(side).reshape(1, L * N, L, 1, -1)
        C = _gram(units, self.model.coupling.mul(weight[:, None], units)).reshape(-1, L, N, L, N)
        half = (G.conj()[:, :, :, None, None] * C).sum(1)
        HH = kron(ops.eye(side.rows, H), (half * G[:, None]).sum(2))
        HG = (half[:, None] * H[:, :, None, None, :]).reshape(-1, side.rows * N, L * N)
        GG = (C * (adjoint(H) @ H)[:, None, :, None, :]).reshape(-1, L * N, L * N)
        return _blocks(HH, HG, adjoint(HG), GG)


def _gram(x: Array, y: Array) -> Array:
    return flatten(x, 3).conj() @ flatten(y, 3).swapaxes(-1, -2)


def _blocks(top_left: Array, top_right: Array, bottom_left: Array, bottom_right: Array) -> Array:
    top = tl.concatenate([top_left, top_right], axis=-1)
    return tl.concatenate([top, tl.concatenate([bottom_left, bottom_right], axis=-1)], axis=-2)
