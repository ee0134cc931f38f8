"""Fitting a link of which only the received power is known.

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

from ..._status import Status
from ...backend import Array, ops, random_like
from ...inference import N_FOLDS, error_ratio, gravest, predicts_better
from ...tenalg import apply_where, choose, flatten, iterate
from ..channel.pattern_basis import (
    PatternBasis,
    design_of,
    from_zero_pattern,
    never_switched,
    open_directions,
)
from ..channel.problem import ROUNDING
from ..channel.repeats import Repeats
from ..verdict.slipped_log import MAY_HAVE_SLIPPED_EARLY, find_slip, slip_out_of_step

_WIDTH = 4  # Complex entries of the vector. More did not help on bands, and cost time.
_FIRST_RIDGE = 0.5  # Of the patterns' mean squared singular value.
_MOST_HALVINGS = 20  # The ridge is then a millionth, below the rounding of any reading.
_PATIENCE = 2  # Halvings without a lower held-out error, after which the search ends.
_CLEARLY_LOWER = 0.99  # A held-out error counts as lower if it is under this share of the least.
_STEPS = 60  # For each ridge. Each fit is a good start for the next, so none need converge.
# Entries that a large ridge has driven to zero could never grow again. Each ridge starts by adding
# this much of what is still unexplained, at random. More would stay in the fit as junk.
_STIR = 0.05
# One power a block shows little. But where a fit predicts at all, the neighbouring pattern predicts
# far worse unless the log has slipped, so the real rate of false alarms is well below this.
_SLIP_FALSE_ALARM = 1e-4


class PowerSolution(NamedTuple):
    """The fit of a batch of links, in the units of their amplitudes."""

    columns: Array  # (B, N + 1, 4) the elements, and last the direct path
    held_out: Array  # (B, K) each amplitude as the other folds predict it
    held_out_error: Array
    status: Array
    slip_block: Array
    blind: Array
    n_iter: Array


class _Readings(NamedTuple):
    """All folds are fitted side by side, and last the fit of all readings."""

    design: PatternBasis
    amplitudes: Array  # (B, K)
    fitted_by: Array  # (B, K, folds + 1) whether a fit sees a reading
    variation: Array  # (B,) the norm of the amplitudes about their mean


class _Best(NamedTuple):
    cost: Array
    coordinates: Array  # (B, m + 1, 4) of the fit of all readings
    held_out: Array


class _Path(NamedTuple):
    coordinates: Array  # (B, m + 1, (folds + 1) 4)
    ridge: Array
    best: _Best
    n_worse: Array


def power_bytes(K: int, N: int) -> int:
    """Return roughly the memory that one link takes."""
    return 16 * K * (4 * N + 8 * _WIDTH * (N_FOLDS + 1))


def _vectors(design: PatternBasis, coordinates: Array) -> Array:
    """Return the (B, K, folds + 1, 4) fitted vectors."""
    vectors = ops.matmul(design.basis, coordinates)
    return vectors.reshape(*vectors.shape[:2], -1, _WIDTH)


def _fit_at_ridge(readings: _Readings, coordinates: Array, ridge: Array) -> Array:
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


def _follow_path(readings: _Readings, seed: int) -> tuple[_Best, Array]:
    """Return the fit at the ridge that predicts best, and the steps that were taken."""
    design, rng = readings.design, np.random.default_rng(seed)
    B, width = design.strengths.shape
    like = ops.to_complex(readings.amplitudes)

    def halve(readings: _Readings, path: _Path) -> tuple[_Path, Array]:
        unexplained = ops.at_most(readings.variation, path.best.cost**0.5)
        stir = random_like(rng, (width, _WIDTH), like) * _STIR / math.sqrt(width * _WIDTH)
        stir = tl.concatenate([stir] * (N_FOLDS + 1), axis=1) * unexplained[:, None, None]
        coordinates = _fit_at_ridge(readings, path.coordinates + stir, path.ridge)
        predicted = ops.energy(_vectors(readings.design, coordinates)) ** 0.5
        held_out = (predicted * ~readings.fitted_by)[..., :-1].sum(-1) * readings.design.used
        new = _Best(
            ops.energy(held_out - readings.amplitudes), coordinates[..., -_WIDTH:], held_out
        )
        n_worse = tl.where(new.cost < _CLEARLY_LOWER * path.best.cost, 0, path.n_worse + 1)
        best = choose(new.cost < path.best.cost, new, path.best)
        return _Path(coordinates, path.ridge / 2, best, n_worse), n_worse >= _PATIENCE

    start = ops.zeros((B, width, N_FOLDS + 1, _WIDTH), like)
    start[:, -1, :, 0] = (readings.amplitudes.sum(-1) / design.n_used**0.5)[:, None] + 0j
    ridge = _FIRST_RIDGE * ops.energy(design.strengths[:, :-1]) / ops.at_least(design.rank, 1.0)
    nothing = _Best(ops.full((B,), math.inf, ridge), start[:, :, 0], readings.amplitudes)
    path = _Path(flatten(start, 2), ridge, nothing, ops.zeros((B,), ridge, "int64"))
    run = iterate(halve, readings, path, like=ridge, n_iter_max=_MOST_HALVINGS)
    return run.state.best, run.n_iter * _STEPS


def _slip_block(
    patterns: Array, design: PatternBasis, amplitudes: Array, held_out: Array, ratio: Array
) -> Array:
    """Look for a late slip with this fit, and for an early one with linear fits."""
    samples, no_scale = ops.to_complex(amplitudes)[..., None], ops.zeros_like(design.has_direct)
    predictions = ops.to_complex(held_out)[..., None]
    late = find_slip(samples, design.used, predictions, design.used, no_scale, _SLIP_FALSE_ALARM)
    late = late._replace(block=tl.where(ratio < 1, late.block, -1))
    in_doubt = (late.block < 0) & (ratio > MAY_HAVE_SLIPPED_EARLY)
    return apply_where(
        in_doubt,
        lambda *x: slip_out_of_step(patterns, *x),
        design,
        samples,
        no_scale,
        otherwise=late,
    ).block


def fit_power(patterns: Array, seed: int, links: tuple[Array, Array]) -> PowerSolution:
    """Fit (B, K) amplitudes, of which the (B, K) flagged ones were measured."""
    amplitudes, used = links
    design, amplitudes = design_of(patterns, used), amplitudes * used
    repeats = Repeats(patterns)
    held_out_by = repeats.fold_masks(used).swapaxes(1, 2)
    fitted_by = tl.concatenate([used[..., None] & ~held_out_by, used[..., None]], axis=2)
    deviation = (amplitudes - (amplitudes.sum(-1) / design.n_used)[:, None]) * used
    readings = _Readings(design, amplitudes, fitted_by, ops.energy(deviation) ** 0.5)
    best, n_iter = _follow_path(readings, seed)

    # With no surface the power is constant, and the mean of the other readings predicts it.
    errors = (best.held_out - amplitudes) ** 2
    yardstick = (deviation * (design.n_used / ops.at_least(design.n_used - 1, 1.0))[:, None]) ** 2
    ratio = error_ratio(errors, yardstick + ROUNDING, used)
    believed = predicts_better(errors, yardstick, used & repeats.is_first) & (ratio < 1)
    slip_block = _slip_block(patterns, design, amplitudes, best.held_out, ratio)
    fixed = never_switched(patterns, used)
    findings = {
        Status.SLIPPED_LOG: slip_block >= 0,
        Status.TOO_FEW_BLOCKS: (used & repeats.is_first).sum(-1) <= 2 * design.rank,
        Status.WEAK_SIGNAL: ~believed,
        Status.INCOMPLETE_PATTERNS: design.rank < (~fixed).sum(-1),
    }
    return PowerSolution(
        columns=from_zero_pattern(design.centre, design.columns(best.coordinates)[:, None])[:, 0],
        held_out=best.held_out,
        held_out_error=ratio,
        status=gravest(findings),
        slip_block=slip_block,
        blind=open_directions(design, fixed, ops.zeros_like(believed)),
        n_iter=n_iter,
    )
