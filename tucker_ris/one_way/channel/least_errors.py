"""The Cramér-Rao bound of a one-way link, as the error that unit noise causes at the truth."""

import tensorly as tl

from ...backend import Array, generator, ops, random_like
from ...tenalg import flatten, squared_norm
from ..terms.definitions import PHASE
from .pattern_basis import design_of, from_zero_pattern
from .problem import OneWayModel
from .products import Products, regression_of

_DRAWN_SAMPLES = 512  # Of a block. They give the mean to about 0.1 dB even if one direction rules.
_MOST_DRAWS = 64


def _without_common_phase(errors: Array, truth: Array) -> Array:
    """Remove from (B, draws, n, J) errors what turns the (B, n, J) truth as a whole."""
    turn = ops.vecdot(flatten(truth, 2)[:, None], flatten(errors, 2)).imag
    turn = turn / (squared_norm(truth, 2)[:, None] + ops.tiny(truth))
    return errors - 1j * turn[..., None, None] * truth[:, None]


def least_errors(model: OneWayModel, used: Array, columns: Array) -> Array:
    """Return the (B, 2) least error energies of the elements and the direct path, for unit noise.

    ``columns`` are the true (B, N + 1, J), with the direct path last.
    """
    grid, phases = model.grid, bool(model.terms[PHASE])
    design, constrained = (
        design_of(model.patterns, used, direct=bool(model.direct)),
        min(grid.R, grid.S) > 1,
    )
    if not phases and not constrained:
        elements, direct, _ = design.variances()
        return tl.stack([elements, direct], axis=1) * grid.size * model.noise_gain
    count = min(_MOST_DRAWS, -(-_DRAWN_SAMPLES // grid.size))
    noise = random_like(generator(0, "bound"), (count, len(model.patterns), grid.size), columns)
    at_centre = columns[:, -1:] + ops.matmul(design.centre[:, None], columns[:, :-1])
    rows, products = design.rows(model.patterns), Products(grid, phases, constrained)
    truth = tl.concatenate([columns[:, :-1], at_centre], axis=1)
    point = products.at(regression_of(ops.matmul(rows, truth), rows), truth)
    errors = products.errors(rows, point, noise * used[:, None, :, None])
    errors, truth = (
        model.as_channel(from_zero_pattern(design.centre, errors)),
        model.as_channel(columns),
    )
    energies = []
    for part in (slice(None, -1), slice(-1, None)):
        error = errors[:, :, part]
        error = _without_common_phase(error, truth[:, part]) if phases else error
        energies.append(squared_norm(error, 2).mean(-1))
    return tl.stack(energies, axis=1)
