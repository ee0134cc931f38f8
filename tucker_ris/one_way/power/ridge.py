"""Fitting the powers element by element, which suits any channel but needs many readings.

The amplitude under a pattern is the norm of a short vector that is linear in the pattern. Given
that vector's direction in each block, the fit is ridge regression; given the fit, the direction is
the fitted vector's. The two alternate, as in Gerchberg and Saxton's method, with Nesterov's
momentum. The ridge on the elements acts as a penalty on the rank, and smooths the cost while it is
large. It is halved again and again, each fit starting from the last, until held-out readings are
predicted no better.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ...backend import Array, ops, random_like
from ...tenalg import choose, flatten, iterate
from ..channel.pattern_basis import PatternBasis, from_zero_pattern
from .readings import N_FITS, WIDTH, PowerFit, PowerReadings, held_out

_FIRST_RIDGE = 0.5  # Of the patterns' mean squared singular value.
_MOST_HALVINGS = 20  # The ridge is then a millionth, below the rounding of any reading.
_PATIENCE = 2  # Halvings without a lower held-out error, after which the search ends.
_CLEARLY_LOWER = 0.99  # A held-out error counts as lower if it is under this share of the least.
_STEPS = 60  # For each ridge. Each fit is a good start for the next, so none need converge.
# Entries that a large ridge has driven to zero could never grow again. Each ridge starts by adding
# this much of what is still unexplained, at random. More would stay in the fit as junk.
_STIR = 0.05


class _RidgeChoice(NamedTuple):
    cost: Array
    coordinates: Array  # (B, m + 1, fits 4)
    held_out: Array


class _RidgePath(NamedTuple):
    coordinates: Array  # (B, m + 1, fits 4)
    ridge: Array
    best: _RidgeChoice
    n_worse: Array


def ridge_bytes(K: int, N: int) -> int:
    """Return roughly the memory that one link takes."""
    return 16 * (K * (4 * N + 8 * WIDTH * N_FITS) + N * N)


def _vectors(design: PatternBasis, coordinates: Array) -> Array:
    """Return the (B, K, fits, 4) fitted vectors."""
    vectors = ops.matmul(design.basis, coordinates)
    return vectors.reshape(*vectors.shape[:2], -1, WIDTH)


def _fit_at_ridge(readings: PowerReadings, coordinates: Array, ridge: Array) -> Array:
    """Alternate. A reading that a fold does not see is replaced by its own prediction of it."""
    design, power = readings.design, readings.design.strengths**2
    kept = power / (power + ridge[:, None] + ops.tiny(power))
    kept[:, -1] = 1  # The direct path has no ridge.
    previous = coordinates
    for step in range(_STEPS):
        ahead = coordinates + step / (step + 3) * (coordinates - previous)
        vectors = _vectors(design, ahead)
        stretch = readings.amplitudes[..., None] / (ops.energy(vectors) + ops.tiny(vectors)) ** 0.5
        targets = vectors * tl.where(readings.fitted_by, stretch, 1.0)[..., None]
        previous, coordinates = (
            coordinates,
            design.coordinates(flatten(targets, 2)) * kept[..., None],
        )
    return coordinates


def fit_ridge(readings: PowerReadings, seed: int) -> PowerFit:
    """Return the fit at the ridge that predicts best."""
    design, rng = readings.design, np.random.default_rng(seed)
    B, width = design.strengths.shape
    like = ops.to_complex(readings.amplitudes)

    def halve(readings: PowerReadings, path: _RidgePath) -> tuple[_RidgePath, Array]:
        unexplained = ops.at_most(ops.energy(readings.deviation), path.best.cost) ** 0.5
        stir = random_like(rng, (width, WIDTH), like) * _STIR / math.sqrt(width * WIDTH)
        stir = tl.concatenate([stir] * N_FITS, axis=1) * unexplained[:, None, None]
        coordinates = _fit_at_ridge(readings, path.coordinates + stir, path.ridge)
        predicted = ops.energy(_vectors(readings.design, coordinates)) ** 0.5
        predicted = held_out(readings.fitted_by, predicted)
        new = _RidgeChoice(ops.energy(predicted - readings.amplitudes), coordinates, predicted)
        n_worse = tl.where(new.cost < _CLEARLY_LOWER * path.best.cost, 0, path.n_worse + 1)
        best = choose(new.cost < path.best.cost, new, path.best)
        return _RidgePath(coordinates, path.ridge / 2, best, n_worse), n_worse >= _PATIENCE

    start = ops.zeros((B, width, N_FITS, WIDTH), like)
    start[:, -1, :, 0] = (readings.amplitudes.sum(-1) / design.n_used**0.5)[:, None] + 0j
    ridge = _FIRST_RIDGE * ops.energy(design.strengths[:, :-1]) / ops.at_least(design.rank, 1.0)
    nothing = _RidgeChoice(ops.full((B,), math.inf, ridge), flatten(start, 2), readings.amplitudes)
    path = _RidgePath(flatten(start, 2), ridge, nothing, ops.zeros((B,), ridge, "int64"))
    run = iterate(halve, readings, path, like=ridge, n_iter_max=_MOST_HALVINGS)
    best = run.state.best
    by_fit = best.coordinates.reshape(B, width, N_FITS, WIDTH).swapaxes(1, 2)
    columns = from_zero_pattern(design.centre, design.columns_of_draws(by_fit))
    return PowerFit(columns, best.held_out, run.n_iter * _STEPS)
