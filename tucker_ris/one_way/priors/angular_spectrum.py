"""Learning an angular spectrum on held-out folds, by sparse Bayesian learning with pooled updates.

Each antenna pair's and subcarrier's cascade c is Gaussian, with the covariance
``R = A diag(powers) A^H``. In a design's coordinates the samples are ``y = M c + noise``, and their
covariance is ``M R M^H + v I``. They vary about their mean with unit power.
"""

import math
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...inference import N_FOLDS
from ...tenalg import (
    adjoint,
    choose,
    definite_inverse,
    expand,
    iterate,
    repeated,
    squared_norm,
    tree_map,
)
from ..channel.pattern_basis import PatternBasis, design_of
from ..channel.problem import ROUNDING, OneWayModel
from .angular_grid import Angles

_FIRST_NOISE = (
    0.3  # A start that assumes less noise fits it in the first steps, and never recovers.
)
_MOST_STEPS = 40
_PATIENCE = 3  # Steps without a lower held-out error, after which the learning ends.
_CLEARLY_LOWER = 0.99  # A held-out error counts as lower if it is under this share of the least.
_RIDGE_NOISES = (1e-4, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)  # For a flat spectrum.


class Spectrum(NamedTuple):
    """A prior, and how well the folds that learned it predict."""

    cost: Array  # (B,) the energy of the held-out errors
    powers: Array  # (B, G)
    noise: Array  # (B,)
    predictions: Array  # (B, K, J) of each block, by the fold that held it out


class Folds(NamedTuple):
    """The regression of each fold. Every array but the samples is (B, folds, ...)."""

    samples: Array  # (B, K, J)
    held_out: Array  # (B, folds, K)
    design: PatternBasis
    coordinates: Array  # (B, folds, m + 1, J)
    spare_energy: Array  # Of the samples outside the patterns' span.


class _Lesson(NamedTuple):
    """What stays the same while the folds learn."""

    folds: Folds
    front: Array  # (B, folds, N)
    seen: Array  # (B, folds, G, m), which is A^H M^H


class _State(NamedTuple):
    powers: Array  # (B, folds, G)
    noise: Array
    best: Spectrum
    n_worse: Array


def _merged(x: Array) -> Array:
    return x.reshape(-1, *x.shape[2:])


def transposed_rows(design: PatternBasis) -> Array:
    """Return ``M^H``, as (B, N, m)."""
    return design.directions * design.strengths[:, None, :-1]


def make_folds(model: OneWayModel, samples: Array, used: Array) -> Folds:
    held_out = model.repeats.fold_masks(used)
    fitted = _merged(used[:, None] & ~held_out)
    design = design_of(model.patterns, fitted, direct=model.direct is not False)
    seen = repeated(samples, N_FOLDS) * design.used[..., None]
    coordinates = design.coordinates(seen)
    spare = ops.at_least(squared_norm(seen, 2) - squared_norm(coordinates, 2), 0.0)
    parts = tree_map(lambda x: x.reshape(-1, N_FOLDS, *x.shape[1:]), (design, coordinates, spare))
    return Folds(samples, held_out, *parts)


def flat_powers(design: PatternBasis, angles: Angles, signal: Array) -> Array:
    """Return the flat (B, G) spectrum under which the surface adds this power to a sample."""
    row_energy = ops.energy(design.strengths[:, :-1]) / design.n_used + ops.tiny(signal)
    return (signal / (angles.size * row_energy))[:, None] * ops.ones((1, angles.size), signal)


def _judged(
    patterns: Array, folds: Folds, elements: Array, powers: Array, noise: Array
) -> Spectrum:
    """Predict each fold's held-out blocks from its (B folds, N, J) elements."""
    design, coordinates = tree_map(_merged, (folds.design, folds.coordinates))
    mean = coordinates[:, -1:] * design.noise_gains[:, -1:, None]
    predicted = ops.matmul(patterns, elements) + mean - ops.matmul(design.centre[:, None], elements)
    B, K, J = folds.samples.shape
    predictions = (predicted.reshape(B, -1, K, J) * folds.held_out[..., None]).sum(1)
    cost = squared_norm(predictions - folds.samples, 2)
    return Spectrum(
        cost, powers.reshape(B, N_FOLDS, -1).mean(1), noise.reshape(B, -1).mean(1), predictions
    )


def best_ridge(patterns: Array, angles: Angles, folds: Folds) -> Spectrum:
    """Return the flat spectrum that predicts best. With it the estimate is ridge regression."""
    design, coordinates = tree_map(_merged, (folds.design, folds.coordinates))
    strengths, best = design.strengths[:, :-1], None
    for level in _RIDGE_NOISES:
        noise = ops.full((len(strengths),), level, strengths)
        powers = flat_powers(design, angles, 1 - noise)
        gains = strengths / (strengths**2 + (noise / powers.sum(-1))[:, None])
        elements = ops.matmul(design.directions, coordinates[:, :-1] * gains[..., None])
        new = _judged(patterns, folds, elements, powers, noise)
        best = new if best is None else choose(new.cost < best.cost, new, best)
    assert best is not None
    return best


def learn(patterns: Array, angles: Angles, folds: Folds, curvature: Array) -> Spectrum:
    """Learn in all folds in step, and return the step at which they predict best."""

    def step(lesson: _Lesson, state: _State) -> tuple[_State, Array]:
        folds, front, seen = lesson.folds, _merged(lesson.front), _merged(lesson.seen)
        design, y, spare = tree_map(
            _merged, (folds.design, folds.coordinates[:, :, :-1], folds.spare_energy)
        )
        powers, noise, back = _merged(state.powers), _merged(state.noise), transposed_rows(design)
        m, J = y.shape[1:]

        covariance = angles.synthesize(front, seen * powers[..., None])  # R M^H
        inverse = definite_inverse(
            ops.matmul(adjoint(back), covariance) + expand(noise, 2) * ops.eye(m, y)
        )
        dual = inverse @ y
        new = _judged(patterns, folds, covariance @ dual, powers, noise)

        # Each variance is multiplied by what the data show along it over what it predicts.
        shown = ops.energy(angles.analyze(front, ops.matmul(back, dual))) / J
        expected = abs(ops.vecdot(seen, angles.analyze(front, ops.matmul(back, inverse))))
        powers = powers * angles.pooled_ratio(powers * shown, powers * expected)
        shown = (squared_norm(dual, 2) + spare / noise**2) / J
        in_span = ops.diagonal(inverse).real * (design.strengths[:, :-1] > 0)
        expected = in_span.sum(-1) + design.n_spare / noise + ops.tiny(noise)
        noise = ops.at_least(noise * (shown / expected) ** 0.5, ROUNDING**0.5)

        n_worse = tl.where(new.cost < _CLEARLY_LOWER * state.best.cost, 0, state.n_worse + 1)
        best = choose(new.cost < state.best.cost, new, state.best)
        after = _State(
            powers.reshape(state.powers.shape), noise.reshape(state.noise.shape), best, n_worse
        )
        return after, n_worse >= _PATIENCE

    B, design = len(curvature), tree_map(_merged, folds.design)
    front = repeated(angles.front(curvature), N_FOLDS)
    seen = angles.analyze(front, transposed_rows(design))
    noise = ops.full((B, N_FOLDS), _FIRST_NOISE, curvature)
    powers = flat_powers(design, angles, 1 - _merged(noise)).reshape(B, N_FOLDS, -1)
    nothing = Spectrum(ops.full((B,), math.inf, noise), powers[:, 0], noise[:, 0], folds.samples)
    start = _State(powers, noise, nothing, ops.zeros((B,), noise, "int64"))
    lesson = _Lesson(folds, *(x.reshape(B, N_FOLDS, *x.shape[1:]) for x in (front, seen)))
    with ops.quiet():  # At a high SNR, rounding can make late steps diverge. Those are never best.
        return iterate(step, lesson, start, like=curvature, n_iter_max=_MOST_STEPS).state.best
