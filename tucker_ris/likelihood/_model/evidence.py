"""How much motion the prior should allow, by Laplace's approximation of the evidence.

The prior has one free number: the *share* of each antenna's energy that moves. The posterior of
the moving coefficients is taken with H and the phases held, where it falls apart into the blocks
that the preconditioner inverts anyway. That overstates what the data tell, and so errs against
motion.
"""

from typing import NamedTuple

import numpy as np
import tensorly as tl

from ...backend import Array, from_host, ops
from ...tenalg import expand, flatten
from .blocks import Pair
from .cost import Point, Site, inner
from .counts import counts_of
from .fisher import Fisher
from .motion import MovingModel
from .preconditioner import Blocks, affords_blocks, invert_blocks
from .prior import energies

_FAINT = 1e-6  # An offset or an antenna with less of the energy than this counts as having so much.


def stiffness_for(model: MovingModel, theta: Array, share: Array) -> tuple[Array, Array]:
    """Return the stiffness under which a (B,) share of the energy at ``theta`` is expected to move.

    The offset has its own energy, which may be far from that of the other components.
    """
    both, found = energies(model, theta), []
    by_function = from_host(np.append(0, 1 / model.basis.variances[1:]), share)[:, None]
    for index, (side, rows) in enumerate(zip(model.sides, model.family.rows, strict=True)):
        by_component = side.by_function(both[index]).sum(2) * both[1 - index].sum(-1)[..., None]
        floor = expand(_FAINT * by_component.sum(-1).mean(-1), 2) + ops.tiny(share)
        of_G, of_offset = (
            (by_component * part).sum(-1)[..., None] + floor
            for part in (side.is_tied, ~side.is_tied)
        )
        entries = tl.where(side.is_tied, side.rank / of_G, rows / of_offset)
        found.append(flatten(entries[:, :, None] * by_function, 2) / expand(share, 2))
    return found[0], found[1]


class Posterior(NamedTuple):
    """What the data tell of the moving coefficients."""

    unknowns: Array  # (B, 2) how many of them the data determine, on each side
    occam: Array  # (B,) the nats that their freedom takes from the evidence
    preconditioner: Blocks | None


def _moving_entries(model: MovingModel, like: Array) -> tuple[Pair, Pair]:
    """Return flags of the moving coefficients: those of G, and those of the offset in H."""
    pairs = []
    for side, rows in zip(model.sides, model.family.rows, strict=True):
        varies = (ops.arange(side.n_functions, like) > 0)[:, None]
        H, G = ((varies & part).reshape(1, 1, -1) for part in (~side.is_tied, side.is_tied))
        pairs.append(
            Pair(
                ops.broadcast_to(H, (1, rows, side.width)),
                ops.broadcast_to(G, (1, model.L, side.width)),
            )
        )
    return pairs[0], pairs[1]


def _log_product(x: Array) -> Array:
    return flatten(tl.log(x), 2).sum(-1)


def posterior(model: MovingModel, site: Site) -> Posterior:
    """Where the blocks are too dear, and for an offset, each coefficient is taken on its own."""
    fisher = Fisher(model, site, counts_of(model, site.weights, site.prior).columns)
    precision = fisher.prior_precision
    assert precision is not None
    moving = _moving_entries(model, precision)
    # Each coefficient's posterior variance over its prior one.
    left = model.unpack(tl.where(model.pack(*moving), precision / (precision + fisher.diagonal), 1))
    occam = -_log_product(left[0].H) - _log_product(left[1].H)
    blocks = None
    if affords_blocks(model):
        blocks, width = invert_blocks(fisher, precision), model.sides[0].width
        root = tl.concatenate([G for _, G in model.unpack(precision)], axis=-1) ** 0.5
        in_G = tl.concatenate([G[0, 0] for _, G in moving])
        joint = blocks.G * (root[..., :, None] * root[..., None, :])
        occam = occam - ops.logdet(joint[:, :, in_G][..., in_G]).sum(-1)
        of_G = tl.where(in_G, ops.diagonal(joint).real, 1.0)
        left = Pair(left[0].H, of_G[..., :width]), Pair(left[1].H, of_G[..., width:])
    else:
        occam = occam - _log_product(left[0].G) - _log_product(left[1].G)
    unknowns = [flatten(1 - H, 2).sum(-1) + flatten(1 - G, 2).sum(-1) for H, G in left]
    return Posterior(tl.stack(unknowns, axis=-1), occam, blocks)


def gain_of_a_step(model: MovingModel, point: Point, found: Posterior) -> Array:
    """Return about the nats that a step in G would gain, from a still fit's optimum."""
    gradient = tl.concatenate([G for _, G in model.unpack(point.gradient)], axis=-1)
    # What is left of the still fit's own gradient is no sign of motion.
    gradient = gradient * tl.concatenate([G for _, G in _moving_entries(model, gradient)], axis=-1)
    if found.preconditioner is None:
        fisher = Fisher(model, point.site, model.J)
        curvature = model.unpack(fisher.diagonal + fisher.prior_precision)
        step = gradient / tl.concatenate([G for _, G in curvature], axis=-1)
    else:
        step = (found.preconditioner.G @ gradient[..., None])[..., 0]
    return inner(gradient, step, 2)
