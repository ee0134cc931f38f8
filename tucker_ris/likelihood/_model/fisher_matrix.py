"""The Fisher information as a matrix, for the exact bound and the rank test of small models."""

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import adjoint, expand, flatten, kron
from .blocks import Pair
from .fisher import Fisher
from .model import Model
from .side import Side


def _gram(x: Array, y: Array) -> Array:
    return flatten(x, 3).conj() @ flatten(y, 3).swapaxes(-1, -2)


def _blocks(top_left: Array, top_right: Array, bottom_left: Array, bottom_right: Array) -> Array:
    top = tl.concatenate([top_left, top_right], axis=-1)
    return tl.concatenate([top, tl.concatenate([bottom_left, bottom_right], axis=-1)], axis=-2)


def _unit_fibres(model: Model, side: Side) -> Array:
    """Return the (L, R, L, 1, K) fibres that are ``S[k, n]`` at one ``l`` and else zero."""
    return ops.eye(model.L, side.S)[:, None, :, None, None] * side.S.T[:, None, None, :]


def _outer_jacobian(model: Model, side: Side, pair: Pair, x: Array) -> Array:
    """Return ``dx x^H`` for each parameter of the side with fibres ``x``, on axis 1."""
    outer, (H, G) = model.correlation.outer, pair
    spread = G.swapaxes(1, 2)[:, None, :, :, None, None] * side.S.T[:, None, None, :]
    for_H = outer(spread, x.swapaxes(1, 2)[:, :, None, :, None, :])
    matched = (adjoint(H)[:, None] @ x).swapaxes(1, 2)
    for_G = outer(_unit_fibres(model, side), matched[:, None, :, :, None, :])
    both = tl.concatenate([for_H, for_G], axis=1)
    return both.reshape(both.shape[0], -1, *both.shape[3:])


def _weighted_gram(model: Model, side: Side, pair: Pair, weight: Array) -> Array:
    """Return the matrix of ``|dx|^2_weight`` in the parameters of one side."""
    (H, G), L, R, rows = pair, model.L, side.width, pair.H.shape[1]
    units = _unit_fibres(model, side).reshape(1, L * R, L, 1, -1)
    C = _gram(units, model.correlation.mul(weight[:, None], units)).reshape(-1, L, R, L, R)
    half = (G.conj()[:, :, :, None, None] * C).sum(1)
    HH = kron(ops.eye(rows, H), (half * G[:, None]).sum(2))
    HG = (half[:, None] * H[:, :, None, None, :]).reshape(-1, rows * R, L * R)
    GG = (C * (adjoint(H) @ H)[:, None, :, None, :]).reshape(-1, L * R, L * R)
    return _blocks(HH, HG, adjoint(HG), GG)


def to_real(x: Array) -> Array:
    """Stack the real and imaginary parts along the last axis; real arrays stay as they are."""
    return tl.concatenate([x.real, x.imag], axis=-1) if ops.is_complex(x) else x


def from_real(x: Array, like: Array) -> Array:
    """Undo :func:`to_real`."""
    half = x.shape[-1] // 2
    return x[..., :half] + 1j * x[..., half:] if ops.is_complex(like) else x


def for_both_parts(x: Array, like: Array) -> Array:
    """Repeat real values for each parameter, to match :func:`to_real`."""
    return tl.concatenate([x, x], axis=-1) if ops.is_complex(like) else x


def fisher_matrix(fisher: Fisher) -> Array:
    """Return the matrix of ``fisher.apply`` on :func:`to_real` vectors; zero for fixed entries."""
    model, site, algebra, n = (
        fisher.model,
        fisher.site,
        fisher.model.correlation,
        fisher.model.sizes[0],
    )
    mul, Omega = algebra.mul, site.Omega[:, None]
    da_a, db_b = (
        _outer_jacobian(model, side, pair, x)
        for side, pair, x in zip(model.sides, fisher.pairs, (site.a, site.b), strict=True)
    )
    overlap = algebra.gamma * algebra.transpose(da_a)
    T = mul(site.Phi_inv[:, None], overlap)
    Omega_T = mul(Omega, T)
    along = mul(Omega_T, (fisher.bb + fisher.Lambda)[:, None]) - mul(overlap, fisher.Pi[:, None])
    first = _weighted_gram(model, model.sides[0], fisher.pairs[0], fisher.Psi) + _gram(T, along)
    second = _weighted_gram(model, model.sides[1], fisher.pairs[1], site.Omega)
    cross = _gram(db_b, Omega_T)
    F = _blocks(first, adjoint(cross), cross, second)

    Y = mul(Omega_T, fisher.D[:, None])
    E = ops.zeros(F.shape, F)  # The last term of the formula, which is symmetric, not Hermitian.
    E[:, :n, :n] = _gram(
        algebra.transpose(Y).conj(), Y * expand(fisher.columns * ops.ones_like(site.nu), 1)[:, :1]
    )
    if not ops.is_complex(F):
        matrix = F + E
    else:
        matrix = _blocks(F.real + E.real, -F.imag - E.imag, F.imag - E.imag, F.real - E.real)
    if model.terms.phases:
        parts = [algebra.trace(Omega_T, fisher.bb[:, None]), algebra.trace(Omega, db_b)]
        rows = to_real(1j * tl.concatenate(parts, axis=1).swapaxes(1, 2).conj())
        matrix -= rows.swapaxes(1, 2) @ (rows / fisher.phase_information[..., None])
    if model.free is not None:
        free = for_both_parts(model.free, F)
        matrix *= free[:, :, None] * free[:, None, :]
    return matrix
