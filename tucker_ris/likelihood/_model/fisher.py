r"""The Fisher information of the model, as an operator.

A change ``(da, db)`` of the fibres moves ``a`` along itself by ``T = Phi^-1 gram(a, da)``. By
the Slepian-Bangs formula, half its information is, summed over ``k``::

    tr(gram(da, da) Pi) / sigma2 - tr(T^H Phi T Pi) / sigma2 + |db + T b|^2_Omega
        + tr(T^H Omega T Lambda) + J Re tr((Omega T D)^2)

with ``D = diag(nu)``, ``Lambda = J D Omega D`` and ``Pi = b b^H + Lambda``. A free phase takes
from ``db + T b`` its part along ``j b``. That and the last term make the operator linear over
the reals only, so all inner products with it are real ones.
"""

from functools import cached_property

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import expand, flatten
from .cost import Site
from .counts import Count, widen
from .model import Model
from .prior import penalty

_FADED = 1e-6  # A component's least curvature, over the mean: its step must stay bounded.


class Fisher:
    """The information at one site of each problem; ``columns`` stands for J above."""

    def __init__(self, model: Model, site: Site, columns: Count) -> None:
        algebra, self.columns = model.correlation, widen(columns, 3)
        self.model, self.site, self.pairs = model, site, model.unpack(site.theta)
        self.D = site.nu * algebra.identity
        self.Omega_D = algebra.mul(site.Omega, self.D)
        self.Lambda = self.columns * site.nu * self.Omega_D
        self._a_conj, self._b_conj = site.a.conj(), site.b.conj()
        self.bb = algebra.product(site.b, self._b_conj)
        self.Pi = (self.bb + self.Lambda) * expand(1 / site.sigma2, 3)  # over sigma2
        if site.weights is not None:
            self.Pi = self.Pi * site.weights[:, None, None]
        self.Psi = algebra.gamma * algebra.transpose(self.Pi)  # The weight of da.

    @cached_property
    def phase_information(self) -> Array:
        """That of each block's phase, given all else, as (B, K)."""
        information = self.model.correlation.trace(self.site.Omega, self.bb).real
        return information + ops.tiny(information)

    def without_phases(self, f: Array) -> Array:
        """Remove from ``f = Omega e`` what a change of the phases would explain of ``e``."""
        if not self.model.terms.phases:
            return f
        change = (f * self._b_conj).sum(2).sum(1).imag / self.phase_information
        turned = self.site.Omega * (1j * change)[:, None, None]
        return f - self.model.correlation.mul(turned, self.site.b)

    def apply(self, change: Array) -> Array:
        """Multiply (B, size) changes of ``theta``, in O(K N L (I + J))."""
        model, site, algebra = self.model, self.site, self.model.correlation
        mul = algebra.mul
        da, db = (
            side.synthesize(pair.tangent(step))
            for side, pair, step in zip(model.sides, self.pairs, model.unpack(change), strict=True)
        )
        T = mul(site.Phi_inv, algebra.gamma * algebra.product(self._a_conj, da))
        db += mul(T, site.b)
        f = self.without_phases(mul(site.Omega, db))
        along = algebra.product(f, self._b_conj)
        if model.fibre_noise:
            mirrored = mul(algebra.transpose(T).conj(), self.Omega_D)
            along += mul(site.Omega, mul(T, self.Lambda))
            along += self.columns * mul(self.Omega_D, mirrored)
        along = mul(site.Phi_inv, along) - mul(T, self.Pi)
        for_a = mul(self.Psi, da)
        for_a += algebra.lift(along, site.a)
        return model.pull_back(self.pairs, for_a, f)

    @cached_property
    def fibre_weights(self) -> tuple[Array, Array]:
        """The real (B, L, K) weights of ``|da|^2`` and ``|db|^2``, each ``l`` on its own."""
        diagonal = self.model.correlation.diagonal
        return diagonal(self.Psi)[:, :, 0], diagonal(self.site.Omega)[:, :, 0]

    @cached_property
    def diagonal(self) -> Array:
        """A positive (B, size) approximation of the diagonal."""
        parts = []
        for side, (H, G), weight in zip(
            self.model.sides, self.pairs, self.fibre_weights, strict=True
        ):
            curvature = side.curvature(weight)
            for_H = (ops.abs2(G) * curvature).sum(1)[:, None]
            for_G = ops.abs2(H).sum(1)[:, None] * curvature
            rows = tl.concatenate([for_H] * H.shape[1] + [for_G], axis=1)
            rows += (_FADED / side.width) * rows.sum(-1)[..., None] + ops.tiny(rows)
            parts.append(flatten(rows, 2))
        return self.model.tie(tl.concatenate(parts, axis=-1))

    @cached_property
    def prior_precision(self) -> Array | None:
        """The (B, size) diagonal that a moving model's prior adds to the information."""
        if self.site.prior is None:
            return None
        return penalty(self.model, self.site.theta, self.site.prior.stiffness).precision
