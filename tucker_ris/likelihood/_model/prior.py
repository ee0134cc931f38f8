r"""The prior on what moves, as a penalty that none of the invisible scales changes.

Let ``e[l, r] = |H[:, r]|^2 |G[l, r]|^2`` be a component's energy, and ``E[l]`` their sum over a
side. The penalty is, summed over both sides::

    sum_l E_other[l] sum_r stiffness[l, r] e[l, r]

A Gaussian prior on G alone would instead pay a fit for moving scale from G into H, or from one
side into the other. The stiffness is zero for the components that stand still.
"""

from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import flatten
from .blocks import Pair
from .model import Model


class Penalty(NamedTuple):
    cost: Array  # (B,) in nats
    precision: Array  # (B, size) the derivative of the cost in each squared modulus


def energies(model: Model, theta: Array) -> tuple[Array, Array]:
    """Return each side's (B, L, R) ``e``."""
    first, second = (ops.abs2(G) * ops.abs2(H).sum(1)[:, None] for H, G in model.unpack(theta))
    return first, second


def penalty(model: Model, theta: Array, stiffness: tuple[Array, Array]) -> Penalty:
    both = energies(model, theta)
    whole = [e.sum(-1)[..., None] for e in both]
    moved = [(e * k).sum(-1)[..., None] for e, k in zip(both, stiffness, strict=True)]
    pairs = []
    for index, (H, G) in enumerate(model.unpack(theta)):
        slope = stiffness[index] * whole[1 - index] + moved[1 - index]  # In e.
        for_H = ops.broadcast_to((slope * ops.abs2(G)).sum(1)[:, None], H.shape)
        pairs.append(Pair(for_H, slope * ops.abs2(H).sum(1)[:, None]))
    cost = tl.sum(flatten(moved[0] * whole[1] + moved[1] * whole[0], 2), -1)
    return Penalty(cost, model.tie(model.pack(*pairs)))
