"""The likelihood of the one-sided model, its steps, and its errors."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, generator, ops, random_like
from ...tenalg import (
    adjoint,
    choose,
    conjugate_gradients,
    definite_inverse,
    expand,
    flatten,
    iterate,
    map_chunks,
    squared_norm,
    take,
    tree_map,
    unit_modulus,
)
from .. import _thresholds as t
from .._model.blocks import Pair
from .._search.regression import factorize
from .._search.step import next_damping

NULL = 1e-10  # An eigenvalue of the known factor's Gram matrix, over the largest, that is zero.
_PROBE_STEPS = 200
_PROBE_RESIDUAL = 1e-5  # Squared. One weak direction among thousands must still be found.


class Problem(NamedTuple):
    data: Array  # (B, F, L, I, K) of unit power; zero in lost blocks
    weights: Array  # (B, K) ones, and zeros for lost blocks
    gram: Array  # (B, N + 1, N + 1) of the known factor and a column of ones
    inverses: tuple[Array, Array]  # Its pseudo-inverses, without the ones and with them.
    matched: Array  # (B, F, L, I, N + 1) the data times the known factor's conjugate
    goal: Array  # (B,) the residual's energy above which a fit would be of no use


class Form(NamedTuple):
    """Which model is fitted."""

    offset: bool
    phases: bool
    rank_one: bool  # Otherwise the columns are free.


class Known:
    """The (K, N) factor with its column of ones, scaled to columns of unit mean power."""

    def __init__(self, S: Array) -> None:
        S = tl.concatenate([S, 0 * S[:, :1] + 1], axis=1)
        S = ops.to_double(S.real if ops.is_complex(S) and not bool((S.imag != 0).any()) else S)
        peak = ops.amax(abs(S), 0)
        self.scale = (peak + (peak == 0)) * (
            ops.abs2(S / (peak + (peak == 0))).mean(0) + (peak == 0)
        ) ** 0.5
        self.S = S / self.scale
        self.K, self.N = S.shape[0], S.shape[1] - 1

    def _times(self, x: Array, matrix: Array) -> Array:
        rows = x.reshape(len(x), -1, x.shape[-1])
        if ops.is_complex(matrix):
            return (rows @ matrix).reshape(*x.shape[:-1], -1)
        real, imaginary = (ops.contiguous(part) @ matrix for part in (rows.real, rows.imag))
        return (real + 1j * imaginary).reshape(*x.shape[:-1], -1)  # Half the work, for real S.

    def synthesize(self, columns: Array) -> Array:
        return self._times(columns, self.S.T)

    def analyze(self, data: Array) -> Array:
        return self._times(data, self.S.conj())

    def problem(self, data: Array, weights: Array) -> Problem:
        """Problems that lost the same blocks share what follows from the known factor."""
        shared = weights[:1] if bool((weights == weights[:1]).all()) else weights
        gram = (self.S.T * shared[:, None]) @ self.S.conj()
        surface = ops.arange(self.N + 1, gram) < self.N
        inverses = _inverse(gram * surface * surface[:, None]), _inverse(gram)
        matrices = tree_map(
            lambda x: ops.broadcast_to(ops.to_complex(x), (len(data), *x.shape[1:])),
            (gram, inverses),
        )
        return Problem(data, weights, *matrices, self.analyze(data), weights[:, 0] + math.inf)

    def leverage(self, problem: Problem, offset: bool) -> Array:
        """Return the (B, K) share of its own sample in each block's linear fit."""
        inverse = problem.inverses[offset]
        inverse = inverse if ops.is_complex(self.S) else ops.contiguous(inverse.real)
        return ((self.S.conj() @ inverse) * self.S).real.sum(-1) * problem.weights


def _inverse(gram: Array) -> Array:
    values, vectors = ops.eigh(gram)
    kept = values > NULL * values[:, -1:]
    return (vectors * (kept / tl.where(kept, values, 1.0))[:, None]) @ adjoint(vectors)


def times(columns: Array, matrix: Array) -> Array:
    """Multiply each problem's columns by its (B, n, m) matrix."""
    return (columns.reshape(len(columns), -1, columns.shape[-1]) @ matrix).reshape(
        *columns.shape[:-1], -1
    )


def rank_of(problem: Problem, offset: bool) -> Array:
    return ops.nearest((problem.gram * problem.inverses[offset].conj()).real.sum(-1).sum(-1))


class Free:
    """Columns that are themselves the parameters."""

    def __init__(self, problem: Problem, offset: bool) -> None:
        self.problem, self.offset, self.shape = problem, offset, tuple(problem.matched.shape)

    def parameters(self, columns: Array) -> Array:
        return self.pull_back(columns, columns)

    def columns(self, theta: Array) -> Array:
        return theta.reshape(self.shape)

    def tangent(self, theta: Array, change: Array) -> Array:
        return self.columns(change)

    def pull_back(self, theta: Array, columns: Array) -> Array:
        free = ops.arange(self.shape[-1], columns) < self.shape[-1] - (not self.offset)
        return flatten(columns * free, 4)

    def curvature(self, theta: Array, damping: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the damping's diagonal, and what roughly inverts the damped information."""
        inverse = self.problem.inverses[self.offset]
        return (damping * self.problem.weights.sum(-1))[:, None], lambda x: flatten(
            times(self.columns(x), inverse), 4
        )


class RankOne(Free):
    """Columns of rank one. The parameters are H and G, and the mean block in place of the offset.

    That mean is orthogonal to the rest, also for a known factor of zeros and ones.
    """

    def __init__(self, problem: Problem, offset: bool) -> None:
        super().__init__(problem, offset)
        gram, self.count = problem.gram, ops.at_least(problem.weights.sum(-1), 1.0)
        self.mean = gram[:, :-1, -1:] * expand(offset / self.count, 2)
        self.centred = gram[:, :-1, :-1] - self.mean * gram[:, -1:, :-1]

    def _unpack(self, theta: Array) -> tuple[Pair, Array]:
        B, F, L, I, width = self.shape
        rows = theta.reshape(B * F, -1)
        factors = rows[:, : -L * I].reshape(B * F, I + L, width - 1)
        return Pair(factors[:, :I], factors[:, I:]), rows[:, -L * I :].reshape(B, F, L, I, 1)

    def _pack(self, pair: Pair, level: Array) -> Array:
        parts = [
            flatten(pair.H, 2),
            flatten(pair.G, 2),
            level.reshape(len(pair.H), -1) * self.offset,
        ]
        return tl.concatenate(parts, axis=-1).reshape(self.shape[0], -1)

    def _joined(self, products: Array, level: Array) -> Array:
        products = products.reshape(*self.shape[:-1], -1)
        return tl.concatenate([products, level - times(products, self.mean)], axis=-1)

    def parameters(self, columns: Array) -> Array:
        products = columns[..., :-1]
        pair = factorize(products.reshape(-1, *products.shape[2:]), products.shape[-1])
        return self._pack(pair, columns[..., -1:] + times(products, self.mean))

    def columns(self, theta: Array) -> Array:
        pair, level = self._unpack(theta)
        return self._joined(pair.columns(), level)

    def tangent(self, theta: Array, change: Array) -> Array:
        step, level = self._unpack(change)
        return self._joined(self._unpack(theta)[0].tangent(step), level)

    def pull_back(self, theta: Array, columns: Array) -> Array:
        products = columns[..., :-1] - times(columns[..., -1:], adjoint(self.mean))
        pair = self._unpack(theta)[0].pull_back(products.reshape(-1, *products.shape[2:]))
        return self._pack(pair, columns[..., -1])

    def curvature(self, theta: Array, damping: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The preconditioner solves for H and for G as alternating least squares would."""
        (H, G), level = self._unpack(theta)
        B, F = self.shape[:2]
        inverses, ridges = [], []
        for own, other in ((H, G), (G, H)):
            coupling = (other.swapaxes(1, 2) @ other.conj()).reshape(B, F, *self.centred.shape[1:])
            power = ops.diagonal(coupling).real
            power = (power + t.NEAR_FIT * power.mean(-1)[..., None] + ops.tiny(H)) * expand(
                self.count, 2
            )
            ridge = power * expand(damping + t.preconditioner_ridge(H), 2)
            block = coupling * self.centred[:, None] + ridge[..., None] * ops.eye(H.shape[2], H)
            inverses.append(definite_inverse(block).reshape(B * F, *block.shape[2:]))
            ridges.append(0 * own + (power * expand(damping, 2)).reshape(B * F, 1, -1))

        def precondition(x: Array) -> Array:
            (dH, dG), rest = self._unpack(x)
            return self._pack(
                Pair(dH @ inverses[0], dG @ inverses[1]), rest / expand(self.count, 4)
            )

        return self._pack(Pair(*ridges), 0 * level), precondition


def shape_of(form: Form, problem: Problem) -> Free:
    return (RankOne if form.rank_one else Free)(problem, form.offset)


class Point(NamedTuple):
    theta: Array
    turn: Array  # (B, K) exp(j phase)
    energy: Array  # (B,) of the residual, and at least that of rounding
    gradient: Array


def n_samples(problem: Problem) -> Array:
    return problem.weights.sum(-1) * math.prod(problem.data.shape[1:4])


def over_samples(x: Array) -> Array:
    """Sum (B, F, L, I, K) to (B, K)."""
    return x.reshape(len(x), -1, x.shape[-1]).sum(1)


def evaluate(known: Known, form: Form, problem: Problem, theta: Array) -> Point:
    """Free phases take their best values. Without them, no work grows with K."""
    shape = shape_of(form, problem)
    columns, matched, turn = (
        shape.columns(theta),
        problem.matched,
        ops.to_complex(0 * problem.weights + 1),
    )
    if form.phases:
        turn = unit_modulus(over_samples(problem.data * known.synthesize(columns).conj()))
        matched = known.analyze(problem.data * turn.conj()[:, None, None, None])
    left = matched - times(columns, problem.gram)
    explained = ops.vecdot(flatten(columns, 4), flatten(matched + left, 4)).real
    count = n_samples(problem)  # The data have unit power.
    energy = ops.at_least(count - explained, t.SINGLE_ROUNDING * count)
    return Point(
        theta, turn, tl.where(ops.isfinite(energy), energy, math.inf), shape.pull_back(theta, left)
    )


def _solve(
    known: Known,
    form: Form,
    problem: Problem,
    at: tuple[Array, Array, Array],
    reduction: float,
    steps: int,
) -> Array:
    """Solve with the damped information for unit noise; ``at`` is (theta, damping, right side)."""
    theta, damping, rhs = at
    shape = shape_of(form, problem)
    ridge, precondition = shape.curvature(theta, damping)
    if form.phases:
        signal = known.synthesize(shape.columns(theta)) * problem.weights[:, None, None, None]
        conjugate, power = signal.conj(), over_samples(ops.abs2(signal)) + ops.tiny(signal)

    def apply(change: Array) -> Array:
        moved = shape.tangent(theta, change)
        image = times(moved, problem.gram)
        if form.phases:  # Each block's phase takes up the part of the change along j signal.
            turned = over_samples(known.synthesize(moved) * conjugate).imag / power
            image = image - known.analyze(signal * (1j * turned)[:, None, None, None])
        return shape.pull_back(theta, image) + ridge * change

    return conjugate_gradients(apply, precondition, rhs, reduction=reduction, n_iter_max=steps)[0]


def _step(
    known: Known, form: Form, problem: Problem, state: tuple[Point, Array]
) -> tuple[tuple[Point, Array], Array]:
    point, damping = state
    step = _solve(
        known,
        form,
        problem,
        (point.theta, damping, point.gradient),
        t.CAREFUL.residual,
        t.CAREFUL.inner_max,
    )
    promised = ops.vecdot(step, point.gradient).real
    trial = evaluate(known, form, problem, point.theta + step)
    # Below the rounding level the energy shows no gain, and the steps go on while they shrink.
    count = n_samples(problem)
    exact = point.energy <= t.SINGLE_ROUNDING * count
    gain = tl.where(
        exact & (trial.energy <= point.energy),
        1.0,
        (point.energy - trial.energy) / (promised + ops.tiny(step)),
    )
    least = t.CAREFUL.tol * point.theta.shape[1] * point.energy / count
    small = promised < tl.where(exact, t.rounding_level(step) * count, least)
    too_slow = promised < t.PACE * (point.energy - problem.goal)
    finished = small | too_slow | ~(damping < t.STALLED_DAMPING)
    return (choose(gain > 0, trial, point), next_damping(damping, gain)), finished


def climb(
    known: Known, form: Form, problem: Problem, point: Point, limit: int
) -> tuple[Point, Array, Array]:
    """Take damped Gauss-Newton steps. Return the point, where it settled, and the steps."""
    state = point, ops.zeros(point.energy.shape, point.energy) + t.FIRST_DAMPING
    run = iterate(partial(_step, known, form), problem, state, like=point.energy, n_iter_max=limit)
    return run.state[0], run.stopped, run.n_iter


def unit_errors(
    known: Known, form: Form, problem: Problem, columns: Array, unmix: Array, probes: int
) -> Array:
    """Return the bound on the (B, 2) error energies of the products and the offset, in unit noise.

    They are those of ``unmix @ columns`` along ``l``, in the known factor's own scale, and with
    free phases after the best common phase. Free columns without phases have a closed form.
    Otherwise each is the mean of so many random quadratic forms.
    """
    B, F, _, I, width = columns.shape
    parts = [ops.arange(width, columns) < width - 1, ops.arange(width, columns) == width - 1]
    if not form.phases and not form.rank_one:
        variances = ops.diagonal(problem.inverses[form.offset]).real / known.scale**2
        return tl.stack([(variances * x).sum(-1) for x in parts], axis=-1) * (
            F * I * squared_norm(unmix, 2)
        )

    def physical(x: Array, matrix: Array) -> Array:
        return (matrix @ flatten(x / known.scale, 2)).reshape(x.shape)

    def probe(draws: Array, numbers: Array) -> Array:
        which, z = numbers // probes, draws[numbers % probes]
        own, shown = take(problem, which), physical(columns[which], unmix)
        shape = shape_of(form, own)
        theta = shape.parameters(columns[which])
        if form.phases:
            along = ops.vecdot(flatten(shown, 4), flatten(z, 4)).imag / (
                squared_norm(shown, 4) + ops.tiny(z)
            )
            z = z - shown * expand(1j * along, 4)
        rhs = shape.pull_back(theta, physical(z, adjoint(unmix)))
        damping = 0 * own.weights[:, 0] + NULL
        return ops.vecdot(
            rhs, _solve(known, form, own, (theta, damping, rhs), _PROBE_RESIDUAL, _PROBE_STEPS)
        ).real

    rng, found = generator(0, "probe"), []
    size = 16 * math.prod(columns.shape[1:4]) * (4 * known.K + 12 * width) + 64 * F * width**2
    for part, wanted in zip(parts, (True, form.offset), strict=True):
        z = unit_modulus(random_like(rng, (probes, *columns.shape[1:]), columns)) * part
        numbers = ops.arange(B * probes, z)
        forms = map_chunks(partial(probe, z), numbers, size) if wanted else 0.0 * numbers
        found.append(ops.to_double(forms).reshape(B, probes).mean(-1))
    return tl.stack(found, axis=-1)
