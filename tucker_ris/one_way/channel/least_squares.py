"""The channel by least squares, once the terms are known, and examples of its error."""

import numpy as np
import tensorly as tl

from ..._status import Status
from ...backend import Array, ops, random_like
from ...inference import gravest
from ...tenalg import expand, unit_modulus
from ..terms.alignment import n_independent, n_redundant
from ..terms.errors import TermErrors
from ..terms.search import Found
from .components import independent_samples
from .pattern_basis import never_switched
from .problem import ChannelColumns, OneWayFit, OneWayModel, OneWayProblem, n_draws


def n_switched(model: OneWayModel, problem: OneWayProblem) -> Array:
    """Count the elements that the used blocks do not all set alike."""
    return (~never_switched(model.patterns, problem.design.used)).sum(-1)


def _noise_examples(
    problem: OneWayProblem, residual: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return (B, count, m + 1, J) examples of the noise in the design's coordinates.

    Each is one block's residual at unit power, with a random phase. So the examples share across
    subcarriers and antennas whatever the residual shares, as the misfit of a surface does.
    """
    design, (B, _, J) = problem.design, residual.shape
    width = design.strengths.shape[1]
    tested_first = tl.argsort(
        ops.to_index(~design.tested) * design.used.shape[1]
        + ops.arange(design.used.shape[1], residual),
        -1,
    )
    place = ops.arange(count * width, residual) % ops.at_least(design.tested.sum(-1), 1)[:, None]
    links = ops.arange(B, residual)[:, None]
    examples = residual[links, tested_first[links, place]]
    white = random_like(rng, (count * width, J), residual)
    examples = tl.where(ops.energy(examples)[..., None] > 0, examples, white)
    scale = unit_modulus(white[:, 0]) * (J / ops.energy(examples)) ** 0.5
    return (examples * scale[..., None]).reshape(B, count, width, J)


def least_squares(
    model: OneWayModel, problem: OneWayProblem, found: Found, terms: TermErrors, noise_alone: Array
) -> OneWayFit:
    """Return the fit in which every element's matrix is free."""
    alignment = found.fit
    design, count = problem.design, n_draws(model.grid)
    redundant = n_redundant(problem, alignment.active)
    level = alignment.cost / ops.at_least(redundant, 0.5)
    columns = design.columns(alignment.coordinates)
    per_block = independent_samples(alignment.residual, design.n_spare)
    shared = model.repeats.lack_of_fit(design, alignment.residual, per_block)
    independent = n_independent(problem, alignment.active, per_block)
    independent = independent * shared.n_spare / ops.at_least(design.n_spare, 1.0)

    noise = _noise_examples(problem, alignment.residual, count, np.random.default_rng(model.seed))
    errors = design.columns_of_draws(noise) * expand((level * shared.inflation) ** 0.5, 3)
    has_lone_pattern = alignment.active.any(-1) & model.repeats.has_lone_pattern(design)
    is_hidden = terms.hide_surface | has_lone_pattern
    findings = {Status.INSEPARABLE_TERMS: is_hidden, Status.ITERATION_LIMIT: ~alignment.settled}

    return OneWayFit(
        estimate=ChannelColumns(columns, errors + terms.examples),
        centre=design.centre,
        has_direct=design.has_direct,
        rank_one=ops.zeros_like(design.has_direct),
        determined=design.rank >= n_switched(model, problem),
        active=alignment.active,
        values=alignment.values,
        level=tl.where(redundant > 0, level, float("nan")),
        noise_alone=noise_alone,
        n_independent=ops.at_least(independent, 1.0),
        block_levels=design.block_levels(alignment.residual),
        held_out=design.held_out_residual(alignment.residual),
        held_out_weights=design.freedom,
        comparison=found.comparison,
        status=gravest(findings),
        n_iter=alignment.n_iter,
        is_shrunk=ops.zeros_like(design.has_direct),
        shape_gain=ops.ones_like(level),
        curvature=ops.zeros_like(level),
    )
