"""What fitting the terms costs the channel, and how to keep that cost low.

Beside a strong direct path a term hides, to first order, the part of each element that lies along
the term's exponent times that path. The error of that part can be many times its size.
"""

import numpy as np
import tensorly as tl

from ...backend import Array, ops, random_like
from ...tenalg import expand, repeated, squared_norm
from ..channel.components import independent_samples
from ..channel.pattern_basis import PatternBasis
from ..channel.problem import ChannelColumns, OneWayModel, OneWayProblem
from ..channel.repeats import LackOfFit
from ..verdict.held_out import left_by_terms
from .alignment import Alignment, TermCurvature
from .definitions import SampleGrid, exponent_of, in_use, scaling
from .evidence import structured_level, white_level

# How exactly an example of the terms' error is solved for. Most of it lies where the curvature is
# least, and so shows last in the residual of conjugate gradients.
_REDUCTION, _ITERATIONS = 1e-8, 300
# Terms cannot be told from the surface if they cause an error above this share of its energy, at
# which a setting loses about a decibel.
_LARGEST_ERROR = 0.25
# Nor if the part that a gain hides is less than this share signal. That part decides the setting.
_LEAST_KEPT = 0.5
# Each product of two patterns biases both elements. An element and its coupling also share one hop,
# which about doubles that.
_COUPLING_BIAS = 4.0
_MOST_TAKEN_UP = 0.99  # Of a misfit. Terms that could take up more leave no trace of it to scale.


def misfit_left(design: PatternBasis, fit: Alignment, n_spare: Array) -> Array:
    """Return the least share of a misfit that the terms leave in the residual.

    A misfit travels the surface's paths. Where those are few, the terms can take up most of it.
    """
    if not bool(fit.active.any()):
        return ops.ones_like(fit.cost)
    paths = independent_samples(fit.coordinates[:, :-1], design.rank)
    return ops.at_least(left_by_terms(design, fit.active, n_spare * paths), 1 - _MOST_TAKEN_UP)


def _level(grid: SampleGrid, problem: OneWayProblem, fit: Alignment, shared: LackOfFit) -> Array:
    """Return the power of the noise and the misfit that disturb the terms.

    A misfit does not quite average out. Coupling is a product of two elements' patterns, and times
    the surface's part it holds each pattern alone. That biases the terms as much as a random
    misfit would in a capture of ``N^2 / _COUPLING_BIAS`` blocks.
    """
    white = white_level(problem, fit)
    misfit = structured_level(grid, problem, fit) * shared.inflation - white
    with_bias = 1 + _COUPLING_BIAS * shared.n_spare / ops.at_least(problem.design.rank, 1.0) ** 2
    return white + with_bias * misfit / misfit_left(problem.design, fit, shared.n_spare)


def _examples(
    model: OneWayModel, count: int, problem: OneWayProblem, fit: Alignment, level: Array
) -> Array:
    """Return (B, count, N + 1, J) examples of the error that noise causes through the terms."""
    B, K, J = fit.residual.shape
    white = random_like(np.random.default_rng([model.seed, 1]), (count, K, J), fit.residual)
    noise = white * (level[:, None] ** 0.5 * problem.design.used)[:, None, :, None]
    if count > 1:
        problem, fit = repeated((problem, fit), count)
    design, curvature = problem.design, TermCurvature(model.grid, problem, fit)
    slope = curvature.slope(design.residual(noise.reshape(-1, K, J)))
    step, _ = curvature.solve(slope, ops.zeros_like(fit.cost), _REDUCTION, _ITERATIONS)
    return design.columns(design.coordinates(curvature.move(step))).reshape(B, count, -1, J)


def _shrunk(
    grid: SampleGrid, rank: Array, active: Array, estimate: ChannelColumns
) -> tuple[ChannelColumns, Array]:
    """Shrink each hidden part by James and Stein's factor. Also return those (B, T) factors."""
    columns, errors = tl.copy(estimate.columns), tl.copy(estimate.errors)
    factors = ops.ones(active.shape, rank)
    done: list[Array] = []
    for at, term in in_use(active):
        along = columns[:, -1] * exponent_of(term, grid, columns)
        for earlier in done:
            along = along - earlier * ops.vecdot(earlier, along).real[:, None]
        along = along * (active[:, at] / (ops.energy(along) + ops.tiny(along)) ** 0.5)[:, None]
        done.append(along)
        parts = ops.vecdot(along[:, None], columns[:, :-1]).real
        part_errors = ops.vecdot(along[:, None, None], errors[:, :, :-1]).real
        error = ops.energy(part_errors).mean(-1)
        # A signal below the scatter of these two sums may be there all the same.
        signal = ops.at_least(ops.energy(parts) - error, error * 2 / (rank + 1) ** 0.5)
        factors[:, at] = factor = (signal + ops.tiny(error)) / (signal + error + ops.tiny(error))
        cut = parts * (1 - factor[:, None])
        columns[:, :-1] = columns[:, :-1] - cut[..., None] * along[:, None]
        cut = part_errors * expand(1 - factor**0.5, 2)
        errors[:, :, :-1] = errors[:, :, :-1] - cut[..., None] * along[:, None, None]
    return ChannelColumns(columns, errors), factors


def allow_for_terms(
    model: OneWayModel,
    problem: OneWayProblem,
    fit: Alignment,
    shared: LackOfFit,
    plain: ChannelColumns,
) -> tuple[ChannelColumns, Array]:
    """Add the terms' error to an estimate, and shrink it. Also say whether they hide too much."""
    errors = plain.errors + _examples(
        model, plain.errors.shape[1], problem, fit, _level(model.grid, problem, fit, shared)
    )
    estimate, kept = _shrunk(
        model.grid, problem.design.rank, fit.active, plain._replace(errors=errors)
    )
    added = estimate.error_energy - plain.error_energy
    too_large = added > _LARGEST_ERROR * squared_norm(estimate.columns[:, :-1], 2)
    return estimate, too_large | ((kept < _LEAST_KEPT) & scaling(fit.active)).any(-1)
