"""Whether patterns show enough of a surface, judged from the patterns alone.

Held-out readings cannot tell that: they only test a fit on patterns like the measured ones.
"""

import numpy as np
import tensorly as tl

from ...backend import Array, from_host, ops, to_numpy
from ...tenalg import adjoint
from ..channel.alike import first_alike, rounded
from ..channel.pattern_basis import PatternBasis
from ..priors.angular_grid import Angles

# Random patterns change half of the elements or more at each step, and a greedy search a few.
_SMALL_STEP = 0.25
# The median squared singular value, over the mean one of random patterns. Random patterns have
# over 0.5 (Marchenko and Pastur), and a greedy search from 0.03 to 0.25.
_NARROW = 1 / 3
# Random patterns see each direction with a gain whose relative variance is about 2 / K at most.
# Patterns for which it is this many times 1 / K are blind to some directions, and alias others.
_UNEVEN = 4.0


def are_alike(patterns: Array, design: PatternBasis) -> Array:
    """Whether (K, N) patterns take small steps, and so stay near one another. It is (B,).

    Small steps alone do no harm: a sweep of beams takes them, and still covers every direction.
    """
    steps = ops.abs2(patterns[1:] - patterns[:-1])
    n_changed = ops.cast((steps > 0).sum(), steps.dtype)
    n_switched, n_moves = (steps > 0).any(0).sum(), (steps > 0).any(1).sum()
    variance = steps.sum() / ops.at_least(n_changed, 1.0) / 4  # Of two equally likely states.
    middle = design.strengths[ops.arange(len(design.rank), steps), ops.to_index(design.rank) // 2]
    is_narrow = middle**2 * design.rank < _NARROW * design.n_used * n_switched * variance
    return is_narrow & (n_changed < _SMALL_STEP * n_switched * n_moves)


def group_span(patterns: Array, design: PatternBasis, fixed: Array) -> PatternBasis:
    """Give a design the directions of all patterns that switch the same groups of elements.

    The (B, N) ``fixed`` elements belong to no group.
    """
    groups = first_alike(rounded(to_numpy(patterns)).T)
    members = from_host((groups[:, None] == np.unique(groups)) * 1.0, patterns) * ~fixed[..., None]
    sizes = members.sum(1)
    directions = members / ops.at_least(sizes, 1.0)[:, None] ** 0.5
    return design._replace(
        directions=ops.cast(directions, design.directions.dtype),
        rank=ops.cast((sizes > 0).sum(-1), design.rank.dtype),
    )


def within_span(span: PatternBasis, elements: Array) -> Array:
    """Return the part of (B, N, n) elements that the span's patterns can show."""
    return ops.matmul(span.directions, ops.matmul(adjoint(span.directions), elements))


def are_aliased(shape: tuple[int, int], design: PatternBasis, span: PatternBasis) -> Array:
    """Whether the patterns see the directions of arrival less evenly than random ones would."""
    angles = Angles(shape, design.leverage)
    flat = angles.front(ops.zeros_like(design.rank))
    seen, possible = (ops.energy(angles.analyze(flat, x.directions)) for x in (design, span))
    share = seen / ops.at_least(possible, ops.eps(seen))
    mean_share = seen.sum(-1) / (possible.sum(-1) + ops.tiny(seen))
    unevenness = (seen * share).sum(-1) / (seen.sum(-1) * mean_share + ops.tiny(seen)) - 1
    return tl.where(design.rank < span.rank, unevenness, 0.0) * design.rank > _UNEVEN
