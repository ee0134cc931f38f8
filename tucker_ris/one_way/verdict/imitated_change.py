"""Terms that only imitate a change of the bench.

On a nearly flat band, a phase and a gain can turn any block into any other. So they can fit a bench
that was moved, and then leave no trace of it in the errors. Their rival is a radio with no terms,
on a bench with two states. It is tested on the samples as they were received.

A radio whose terms jump from block to block spoils every stretch of its capture alike. The rival
wins if the first or the last stretch needs no terms. If both states may be too short to show
that, it wins by a step in the samples' mean, which such a radio does not make.
"""

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import adjoint, squared_norm
from ..channel.problem import OneWayProblem
from ..terms.alignment import Alignment
from ..terms.definitions import SampleGrid, without_terms

# Of what a fit with no terms leaves. Terms that are new in each block jump by all of it. Those that
# wander or step once jump by far less, and are too simple to imitate anything.
_ERRATIC = 0.2
_SPARE = 4  # Blocks of a stretch, beyond those that least squares takes up.
_CLEAN = 0.08  # Of the whole capture's level. So many show less by chance once in 3,000.
_STEP_NATS = 9.0  # Samples in a random order show such a step less than once in 300 captures.
_IN_DOUBT = 3  # Blocks by which that step can be misplaced.
_RIDGE = 1e-10  # For combinations of the elements that a stretch does not determine.


def _jumps(grid: SampleGrid, problem: OneWayProblem, values: Array) -> Array:
    """Return the (B,) energy for each block of the terms' part that is new in it."""
    used, later = problem.design.used, problem.samples[:, 1:]
    pairs = used[:, 1:] & used[:, :-1]
    jumps = later - without_terms(later, values[..., 1:] - values[..., :-1], grid)
    return tl.where(pairs, ops.energy(jumps), 0.0).sum(-1) / ops.at_least(2 * pairs.sum(-1), 1)


def _level_at_ends(problem: OneWayProblem, length: int) -> Array:
    """Return the (B, 2) residual for each spare block, of the first and the last used blocks."""
    design, (B, K) = problem.design, problem.design.used.shape
    links, blocks = ops.arange(B, design.used)[:, None, None], ops.arange(K, design.used)
    places = ops.to_index(~design.used)[:, None] * K + tl.stack([blocks, K - 1 - blocks])
    at = links, tl.argsort(places, -1)[..., :length]
    basis, samples = design.basis[at], problem.samples[at]
    # This is the projection on what the stretch's patterns do not span.
    outside = _RIDGE * ops.inv(basis @ adjoint(basis) + _RIDGE * ops.eye(basis.shape[2], basis))
    n_spare = (ops.diagonal(outside).real * design.used[at]).sum(-1)
    level = squared_norm(ops.matmul(outside, samples), 2) / ops.at_least(n_spare, 1.0)
    return tl.where(n_spare > _SPARE - 0.5, level, float("inf"))


def _step_in_mean(problem: OneWayProblem) -> tuple[Array, Array, Array]:
    """Return the (B,) first block after the best step, its nats, and its longer side's length."""
    used, count = problem.design.used, problem.design.n_used[:, None]
    centred = (problem.samples - (problem.samples.sum(1) / count)[:, None]) * used[..., None]
    n_before = tl.cumsum(ops.cast(used, count.dtype), 1)
    size = ops.at_least(n_before * (count - n_before) / count, 0.5)
    explained = ops.energy(tl.cumsum(centred, 1)) / size
    share = ops.amax(explained) / (squared_norm(centred, 2) + ops.tiny(count))
    last = tl.argmax(explained, -1)
    n_before, count = n_before[ops.arange(len(used), last), last], count[:, 0]
    nats = -(count - 2) * tl.log(ops.at_least(1 - share, ops.eps(share)))
    return last + 1, nats, ops.at_least(n_before, count - n_before)


def find_imitated_change(grid: SampleGrid, problem: OneWayProblem, fit: Alignment) -> Array:
    """Return the (B,) first block after a change that explains a fit's terms away, or -1."""
    design = problem.design
    level = squared_norm(design.residual(problem.samples), 2) / ops.at_least(design.n_spare, 1.0)
    is_erratic = _jumps(grid, problem, fit.values) > _ERRATIC * level
    length = design.basis.shape[2] + _SPARE
    has_clean_end = (_level_at_ends(problem, length) < _CLEAN * level[:, None]).any(-1)
    block, nats, n_longer = _step_in_mean(problem)
    is_unrefuted = (nats > _STEP_NATS) & (n_longer < length + _IN_DOUBT)
    return tl.where(is_erratic & (has_clean_end | is_unrefuted), block, -1)
