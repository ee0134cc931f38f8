"""Receivers whose antennas each turn by a phase of their own, as an Intel 5300's do.

The model has one phase for a whole block, so such a capture fails as if its patterns were wrong.
The test tries the remedy: it fits two antennas apart.
"""

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import apply_where
from ..channel.problem import OneWayModel, OneWayProblem
from ..terms.definitions import PHASE
from ..terms.search import Found, find_terms

_FAR_BETTER = 0.5  # Each antenna alone must leave less than this share of the joint fit's error.
_IN_STEP = 0.9  # Phases whose differences have a mean phasor this long are one phase, with noise.


def _alone(model: OneWayModel, antenna: int, problem: OneWayProblem) -> Found:
    grid = model.grid._replace(R=1)
    samples = problem.samples[..., antenna * grid.size : (antenna + 1) * grid.size]
    return find_terms(
        model._replace(grid=grid), OneWayProblem(ops.contiguous(samples), problem.design)
    )


def have_own_phases(model: OneWayModel, problem: OneWayProblem, joint: Found) -> Array:
    """Return (B,) flags, for links with several receiving antennas whose joint fit has failed."""

    def is_better(alone: Found, joint_ratio: Array) -> Array:
        ratio = alone.comparison.ratio
        return alone.is_sound & (ratio < _FAR_BETTER * ops.at_most(joint_ratio, 1.0))

    def with_second(problem: OneWayProblem, first: Found, joint_ratio: Array) -> Array:
        second, design = _alone(model, 1, problem), problem.design
        turns = tl.exp(1j * (first.fit.values - second.fit.values)[:, PHASE]) * design.used
        return is_better(second, joint_ratio) & (abs(turns.sum(-1)) < _IN_STEP * design.n_used)

    first, ratio = _alone(model, 0, problem), joint.comparison.ratio
    hopeful = is_better(first, ratio)
    return apply_where(hopeful, with_second, problem, first, ratio, otherwise=hopeful)
