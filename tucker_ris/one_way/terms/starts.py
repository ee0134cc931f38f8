"""Where the search for the terms begins. Each start returns (B, T, K) values.

The cost has local optima, above all in the phases: a direct path times one element's column of ±1
is in the patterns' span too. No one start suits every link, so the search tries several.
"""

from functools import partial

import numpy as np
import tensorly as tl

from ...backend import Array, ops, random_like
from ...tenalg import (
    adjoint,
    apply_where,
    conjugate_gradients,
    gram,
    iterate,
    normalize,
    squared_norm,
    unit_modulus,
)
from ..channel.components import leading_directions
from ..channel.problem import OneWayProblem
from .alignment import Alignment
from .definitions import DELAY, PHASE, TERMS, SampleGrid, in_use, without_terms

_ROUNDS = 3  # Of the power method or inverse iteration. A start needs no exact eigenvector.
_MOST_ALTERNATIONS = 12
_STILL_MOVING = 0.05  # They end when at most this share of the delays moves by a step of its grid.
# Components are whitened down to this share of the strongest. Weaker ones are mostly noise.
_WHITENED = 1e-4
# Inverse iteration: its shift, on eigenvalues between 0 and 1, and the effort for each solution.
_SHIFT, _REDUCTION, _ITERATIONS = 1e-3, 1e-3, 30


def _matched(
    grid: SampleGrid, active: Array, values: Array, aligned: Array, prediction: Array
) -> tuple[Array, Array]:
    """Match one term after another to a prediction. Return the new values and aligned samples."""
    for at, term in in_use(active):
        change = ops.zeros_like(values)
        change[:, at] = term.match(aligned, prediction, grid) * active[:, at, None]
        values, aligned = values + change, without_terms(aligned, change, grid)
    return values, aligned


def guessed(grid: SampleGrid, problem: OneWayProblem, active: Array) -> Array:
    """Take each term from its block alone."""
    values = ops.zeros((*active.shape, problem.samples.shape[1]), problem.design.leverage)
    for at, term in in_use(active):
        values[:, at] = term.guess(problem.samples, grid) * active[:, at, None]
    return values


def against_mean_block(grid: SampleGrid, problem: OneWayProblem, active: Array) -> Array:
    """Match every block to the mean one. Beside a strong direct path this is nearly right."""
    values = guessed(grid, problem, active)
    aligned = without_terms(problem.samples, values, grid)
    links = ops.arange(len(aligned), aligned)
    mean = aligned[links, tl.argmax(ops.energy(aligned), -1)][:, None]  # Phases would cancel in it.
    for _ in range(2):  # First to the strongest block, and then to the mean that this gives.
        values, aligned = _matched(grid, active, values, aligned, mean)
        mean = aligned.mean(1)[:, None]
    return values


def _whitened(aligned: Array) -> Array:
    """Return the main components at equal strength, so that no direct path drowns the others."""
    components = aligned @ leading_directions(aligned)
    strengths, vectors = ops.eigh(gram(adjoint(components)))
    floor = ops.at_least(_WHITENED * strengths[:, -1:], strengths[:, :1]) + ops.tiny(aligned)
    components = components @ (vectors * ((abs(strengths) + floor) ** -0.5)[:, None])
    return components / (ops.energy(components)[..., None] + ops.tiny(aligned)) ** 0.5


def _phases_into_span(problem: OneWayProblem, aligned: Array) -> Array:
    """Return the phases of the complex gains that leave the least outside the patterns' span.

    Those gains are the least eigenvector of a K x K matrix, which inverse iteration finds.
    """
    components, design = _whitened(aligned), problem.design
    scale = design.tested / tl.where(design.tested, design.freedom, 1.0) ** 0.5

    def apply(gains: Array) -> Array:
        outside = design.residual(components * (scale * gains)[..., None])
        return scale * ops.vecdot(components, outside) + _SHIFT * gains

    gains = ops.to_complex(ops.cast(design.tested, scale.dtype))
    for _ in range(_ROUNDS):
        gains, _ = conjugate_gradients(
            apply, lambda x: x, gains, reduction=_REDUCTION, n_iter_max=_ITERATIONS
        )
        gains, _ = normalize(gains, 1)
    return -ops.angle(unit_modulus(gains))


def against_other_blocks(
    grid: SampleGrid, problem: OneWayProblem, active: Array, values: Array
) -> Array:
    """Match every block to what the others predict for it. This frees one that is stuck."""
    design, aligned = problem.design, without_terms(problem.samples, values, grid)
    from_others = aligned * (1 - design.leverage)[..., None] - design.residual(aligned)
    return _matched(grid, active, values, aligned, from_others)[0]


def into_span(grid: SampleGrid, problem: OneWayProblem, active: Array, values: Array) -> Array:
    """Find the phases from the patterns' span, which needs no direct path.

    With delays, that alternates with matching them to the other blocks until they stay put.
    """

    def step(data: tuple[OneWayProblem, Array], old: Array) -> tuple[Array, Array]:
        (problem, active), values = data, tl.copy(old)
        change = _phases_into_span(problem, without_terms(problem.samples, values, grid))
        values[:, PHASE] = values[:, PHASE] + change * active[:, PHASE, None]
        match = partial(against_other_blocks, grid)
        values = apply_where(active[:, DELAY], match, problem, active, values, otherwise=values)
        moved = ((values[:, DELAY] != old[:, DELAY]) & problem.design.used).sum(-1)
        return values, moved <= _STILL_MOVING * problem.design.n_used

    like = problem.design.leverage
    return iterate(step, (problem, active), values, like=like, n_iter_max=_MOST_ALTERNATIONS).state


def _against(grid: SampleGrid, problem: OneWayProblem, values: Array, reference: Array) -> Array:
    """Return each block's phase against one (B, 1, J) reference."""
    return TERMS[PHASE].match(without_terms(problem.samples, values, grid), reference, grid)


def mirrored(grid: SampleGrid, problem: OneWayProblem, fit: Alignment) -> Array:
    """Conjugate the channel along its strongest direction.

    If that is all the channel has, as on a flat band, real patterns fit the mirror image as well.
    """
    strongest = fit.aligned[:, :1] + fit.aligned.mean(1)[:, None]
    for _ in range(_ROUNDS):
        strongest, _ = normalize(adjoint(fit.aligned @ adjoint(strongest)) @ fit.aligned, 2)
    values = tl.copy(fit.values)
    values[:, PHASE] = values[:, PHASE] + 2 * _against(grid, problem, fit.values, strongest)
    return values


def at_random(
    grid: SampleGrid, problem: OneWayProblem, values: Array, rng: np.random.Generator
) -> Array:
    """Take the phases against a random mixture of the blocks."""
    aligned = without_terms(problem.samples, values, grid)
    mixture = random_like(rng, (1, aligned.shape[1]), aligned) @ aligned
    values = tl.copy(values)
    values[:, PHASE] = values[:, PHASE] + _against(grid, problem, values, mixture)
    return values


def concentration(samples: Array) -> Array:
    """Return how much of the energy lies in few directions, whatever each block's phase."""
    return squared_norm(gram(adjoint(samples @ leading_directions(samples))), 2)
