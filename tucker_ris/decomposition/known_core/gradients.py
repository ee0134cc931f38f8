"""Gradients of a least-squares fit, taken at its optimum.

They depend on the optimum alone, and not on the start or the iterations that led there. The cost's
slope is zero at the optimum for any data, so the factors follow the data as a Newton step would:
``change = -H^-1 slope``. One such step, with the Hessian ``H`` held constant, has the right first
derivatives, and a second step has the right second derivatives too.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, is_differentiated, linearised_slope, ops, response_to, slope_of
from ...tenalg import adjoint, choose, conjugate_gradients, expand, flatten, normalize, squared_norm
from .model import Factors
from .vandermonde import positions

_ORDERS = 2  # Of the derivatives that are right.
_RIDGE = 1e-8  # Against a curvature of one. A flatter direction counts as a scale that is traded.
_BIAS = 1e-3  # The share of a derivative that this ridge may cost.
_POLISHING_STEPS = 20  # Newton's, from the solver's tolerance down to rounding. About 4 do it.
_FLAT = 1e-13  # The slope, over the data's norm, that counts as zero.
_NEAR = 0.05  # How far, over the data's norm, the polished factors may be from the fit's own.
_ROUGHLY, _CLOSELY = 1e-8, 1e-20  # What conjugate gradients leave of a squared right-hand side.

_REFUSAL = (
    "This fit has no gradient, because it is not at a minimum that follows the data smoothly. See "
    "its reason. Raise n_iter_max, lower the rank, or differentiate a fixed number of sweeps with "
    "tol=0 and n_restarts=0."
)


class LeastSquares(NamedTuple):
    """A problem with one batch axis. Its functions take the ``known`` arrays and the factors."""

    data: Array  # Zero where it was not seen.
    weights: Array | None  # Real and about one, or a mask.
    known: tuple[Array, ...]
    tensor: Callable[[tuple[Array, ...], Factors], Array]  # Linear in each factor.
    grams: Callable[[tuple[Array, ...], Factors], Sequence[Array]]  # As in TuckerModel.grams.


class Freedom(NamedTuple):
    """How a factor may follow the data."""

    movable: Array | None = None  # Its entries that are neither known nor held at zero.
    is_vandermonde: bool = False


def _weighted_energy(x: Array, weights: Array | None) -> Array:
    squares = ops.abs2(x)
    return flatten(squares if weights is None else squares * weights, x.ndim - 1).sum(-1)


def _inverse_root(gram: Array) -> Array:
    values, vectors = ops.eigh(ops.where_finite(gram))
    values = ops.at_least(values, ops.eps(values) ** 0.75 * values[:, -1:] + ops.tiny(values))
    return (vectors / values[:, None] ** 0.5) @ adjoint(vectors)


class _Chart(NamedTuple):
    """Coordinates for the changes of one factor."""

    size: int
    change: Callable[[Array], Array]


def _chart(U: Array, gram: Array, freedom: Freedom) -> _Chart:
    """Return coordinates in which the factor alone has a curvature of about one."""
    (_, rows, rank), power = U.shape, ops.diagonal(gram).real[:, None]
    if freedom.is_vandermonde:  # A column's complex scale, and its real frequency.
        unit, at = (power * ops.abs2(U).sum(1)[:, None] + ops.tiny(U)) ** -0.5, positions(U) / rows

        def turned(z: Array) -> Array:
            return U * tl.exp(unit * (z[:, None, :rank] + 1j * at * z[:, None, rank:].real)) - U

        return _Chart(2 * rank, turned)
    if freedom.movable is not None:  # Some entries stay, so columns must not be mixed.
        steps = freedom.movable * (power + ops.tiny(gram)) ** -0.5
        return _Chart(rows * rank, lambda z: z.reshape(U.shape) * steps)
    mixing = _inverse_root(gram).swapaxes(1, 2)
    return _Chart(rows * rank, lambda z: z.reshape(U.shape) @ mixing)


class _Neighbourhood:
    """Coordinates around a fit. They are real, in double precision, and in units of the data."""

    def __init__(
        self, problem: LeastSquares, factors: Factors, freedoms: Sequence[Freedom]
    ) -> None:
        self.problem, self.order = problem, problem.data.ndim - 1
        self.data, self.known = (
            ops.to_double(problem.data),
            tuple(map(ops.to_double, problem.known)),
        )
        self.centre = tuple(ops.to_double(ops.detach(U)) for U in factors)
        unit, scale = normalize(ops.detach(self.data), self.order)
        self.norm = scale * (squared_norm(unit, self.order) + ops.tiny(unit)) ** 0.5
        grams = problem.grams(tuple(map(ops.detach, self.known)), self.centre)
        grams = [gram / expand(self.norm, 2) ** 2 for gram in grams]
        self.charts = list(map(_chart, self.centre, grams, freedoms))
        parts = 2 if ops.is_complex(unit) else 1
        self.origin = ops.zeros((len(unit), parts * sum(x.size for x in self.charts)), scale)

    def changes(self, z: Array) -> Factors:
        if ops.is_complex(self.data):
            z = z[:, ::2] + 1j * z[:, 1::2]
        changes = []
        for size, change in self.charts:
            changes.append(change(z[:, :size]))
            z = z[:, size:]
        return tuple(changes)

    def factors(self, z: Array) -> Factors:
        return tuple(U + x for U, x in zip(self.centre, self.changes(z), strict=True))

    def cost(self, z: Array, tracked: bool = True) -> Array:
        """Return half the relative squared error."""
        data, *known = (x if tracked else ops.detach(x) for x in (self.data, *self.known))
        residual = data - self.problem.tensor(tuple(known), self.factors(z))
        weights = self.problem.weights
        weights = weights if tracked or weights is None else ops.detach(weights)
        return _weighted_energy(residual / expand(self.norm, self.order), weights) / 2

    def linearised(self, z: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the slope at ``z``, and what multiplies by the Hessian."""
        return linearised_slope(lambda z: self.cost(z, tracked=False), z)

    def polished(self) -> tuple[Array, Array]:
        """Return the nearest point where the slope is zero, and for which problems there is one."""
        z = self.origin
        for _ in range(_POLISHING_STEPS):
            slope, hessian = self.linearised(z)
            size = ops.energy(slope)[:, None] ** 0.5
            moving = (size > _FLAT) & (ops.energy(z)[:, None] <= _NEAR**2)
            if not bool(moving.any()):
                break
            # Off the optimum, traded scales curve either way, by up to the slope's size.
            z = z - ops.where_finite(_solve(hessian, _RIDGE + size, slope * moving, _ROUGHLY))
        found = (size[:, 0] <= _BIAS * _RIDGE) & (ops.energy(z) <= _NEAR**2)
        return tl.where(found[:, None], z, 0.0), found


def _solve(
    hessian: Callable[[Array], Array], ridge: Array | float, v: Array, reduction: float
) -> Array:
    v, scale = normalize(v, 1)
    limit = 10 * v.shape[1] + 100  # Without rounding, as many steps as unknowns would do.
    x, _ = conjugate_gradients(
        lambda x: hessian(x) + ridge * x, lambda x: x, v, reduction=reduction, n_iter_max=limit
    )
    return x * scale[:, None]


def _following(problem: LeastSquares, factors: Factors, freedoms: Sequence[Freedom]) -> Factors:
    """Return the same factors, with the derivatives of the optimum."""
    near = _Neighbourhood(problem, factors, freedoms)
    optimum, found = near.polished()
    at_the_optimum = cache(lambda: near.linearised(optimum)[1])

    def pseudo_inverse(v: Array) -> Array:
        """Drop the part of ``v`` along the traded scales, and solve for the rest."""
        hessian = at_the_optimum()
        kept = _solve(hessian, _RIDGE, hessian(v), _CLOSELY)
        x = _solve(hessian, _RIDGE, kept, _CLOSELY)
        solved = ops.energy(hessian(x) - kept) <= _BIAS**2 * ops.energy(v)
        if bool(((ops.energy(v) > 0) & ~(found & solved)).any()):
            raise ValueError(_REFUSAL)
        return x

    z = optimum
    for _ in range(_ORDERS):
        z = z - response_to(slope_of(near.cost, z), pseudo_inverse)
    changes = zip(factors, near.changes(z), strict=True)
    return tuple(ops.detach(U) + ops.cast(x - ops.detach(x), U.dtype) for U, x in changes)


def _relative_error(problem: LeastSquares, factors: Factors) -> Array:
    order, fitted = problem.data.ndim - 1, problem.tensor(problem.known, factors)
    scale = expand(normalize(ops.detach(problem.data), order)[1], order)
    left, whole = (
        _weighted_energy(x / scale, problem.weights) + ops.tiny(x)
        for x in (problem.data - fitted, problem.data)
    )
    return (left / whole) ** 0.5


def at_optimum(
    problem: LeastSquares,
    factors: Factors,
    errors: Array,
    wanted: Array,
    freedoms: Sequence[Freedom] | None = None,
) -> tuple[Factors, Array]:
    """Give factors, and their history of errors, the derivatives of the optimum and of its error.

    No value changes, and problems that are not ``wanted`` keep the derivatives that they have.
    """
    inputs = (x for x in (problem.data, problem.weights, *problem.known) if x is not None)
    if not any(map(is_differentiated, inputs)) or not bool(wanted.any()):
        return factors, errors
    moved = _following(problem, factors, freedoms or [Freedom()] * len(factors))
    error = _relative_error(problem, moved)
    history = ops.detach(errors) + (error - ops.detach(error))[:, None]
    return choose(wanted, (moved, history), (factors, errors))
