"""Fitting a bench as it is at the end of its capture."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import tensorly as tl

from ...._status import Status
from ....backend import Array, ops
from ....inference import has_status
from ....tenalg import choose, iterate, update
from .changes import FEWEST_BLOCKS, find_change
from .drift import find_drift
from .timeline import HeldOutBlocks, Timeline

Data = TypeVar("Data")
Solution = TypeVar("Solution")

# Each finding takes a fit, and the next often refines it. This serves a drift and two changes.
_MOST_FITS = 7
_IN_DOUBT = 2  # Blocks after a change. One of the old state would spoil the fit of the new.
_FEWEST_TO_FIT = 4  # No verdict believes fewer blocks.
_NO_BENCH_LOG = (Status.INVALID_DATA, Status.POWER_ONLY, Status.SLIPPED_LOG, Status.ANTENNA_PHASES)
# A change can cause these. But so can a radio or a room that never stands still.
_SYMPTOMS = (
    *(Status.OMITTED_PHASES, Status.OMITTED_GAINS, Status.OMITTED_DELAYS),
    *(Status.WEAK_SIGNAL, Status.POOR_FIT),
)


class History(NamedTuple):
    """What happened to each link during its capture."""

    status: Array  # (B,) that of the fit, unless the bench has spoilt it
    change_block: Array  # (B,) the first after the last lasting change, or -1
    disturbed: Array  # (B, K) the blocks of passing disturbances
    used: Array  # (B, K) those that the fit was given
    drift: Array  # (B, K) the factor that was taken out of each block
    drift_error: Array  # (B,) what that adds to the channel's relative error

    @property
    def has_drift(self) -> Array:
        return (self.drift != 1).any(-1)


class _Round(NamedTuple):
    solution: Any
    held_out: HeldOutBlocks
    history: History


def _amended(timeline: Timeline, held_out: HeldOutBlocks, old: History) -> tuple[History, Array]:
    """Add one finding to each history, and say which links have one. A drift comes first."""
    series, blocks = timeline.in_order(held_out), ops.arange(old.used.shape[1], old.used)
    with ops.quiet():  # A link that predicts nothing gives NaN, which passes no test.
        drift, change = find_drift(timeline, series), find_change(timeline, series)
    if held_out.change_block is not None:
        is_open = (change.block < 0) & (change.first < 0)
        change = change._replace(block=tl.where(is_open, held_out.change_block, change.block))
    is_log = ~has_status(held_out.status, *_NO_BENCH_LOG)
    drifts = is_log & drift.is_shown
    if held_out.absorbs_drift is not None:
        drifts = drifts & ~held_out.absorbs_drift
    changes, is_disturbed = (is_log & ~drifts & (x >= 0) for x in (change.block, change.first))
    is_new = drifts | changes | is_disturbed
    if not bool(is_new.any()):
        return old, is_new
    earlier = changes[:, None] & (blocks < change.block[:, None] + _IN_DOUBT)
    span = (blocks >= change.first[:, None]) & (blocks <= change.last[:, None])
    span = span & is_disturbed[:, None] & old.used
    # A drift that was fitted across a change has taken up some of it.
    factors = tl.where(drifts[:, None], old.drift * drift.factors, old.drift)
    return old._replace(
        change_block=tl.where(changes, change.block, old.change_block),
        disturbed=(old.disturbed | span) & ~earlier,
        used=old.used & ~earlier & ~span,
        drift=tl.where(changes[:, None], 1.0, factors),
        drift_error=ops.at_least(old.drift_error, drift.error * drifts) * ~changes,
    ), is_new


def _unresolved(
    fitted: Callable[[tuple[Data, History]], _Round], part: tuple[Data, _Round, Array]
) -> _Round:
    """Flag the fit of a whole capture as changed, unless its longer side fails in the same way."""
    data, whole, block = part
    old = whole.history
    is_later = ops.arange(old.used.shape[1], block) >= block[:, None]
    later_is_longer = 2 * (old.used & is_later).sum(-1) > old.used.sum(-1)
    longer = old._replace(used=old.used & (is_later == later_is_longer[:, None]))
    in_doubt = has_status(old.status, *_SYMPTOMS)
    has_other_cause = in_doubt & (
        update(in_doubt, fitted, (data, longer), whole).history.status == old.status
    )
    changed = old._replace(
        status=ops.full(block.shape, int(Status.CHANGED_BENCH), block), change_block=block
    )
    return whole._replace(history=choose(has_other_cause, old, changed))


def follow_bench(
    timeline: Timeline,
    fit_still: Callable[[Data, Array, Array], tuple[Solution, HeldOutBlocks]],
    data: Data,
    used: Array,
) -> tuple[Solution, History]:
    """Fit the (B, K) used blocks, and again without whatever drift or change their errors show.

    ``fit_still(data, used, drift)`` divides the blocks by a (B, K) complex drift, and fits them as
    a bench that stands still. The data and its solution are any trees of batched arrays.
    """

    def fitted(part: tuple[Data, History]) -> _Round:
        data, history = part
        solution, held_out = fit_still(data, history.used, history.drift)
        return _Round(solution, held_out, history._replace(status=held_out.status))

    def step(given: tuple[Data, History], old: _Round) -> tuple[_Round, Array]:
        data, first = given
        history, is_new = _amended(timeline, old.held_out, old.history)
        if not bool(is_new.any()):
            return old, ~is_new
        # Where leaving blocks out has not helped, leaving out more will not. A drift still may.
        fails_alike = (history.status == first.status) & has_status(first.status, *_SYMPTOMS)
        was_cut, is_cut = ((x.used != old.history.used).any(-1) for x in (first, history))
        is_futile = fails_alike & was_cut & is_cut
        history, is_new = choose(is_futile, old.history, history), is_new & ~is_futile
        is_too_late = is_new & (history.used.sum(-1) < _FEWEST_TO_FIT)
        status = tl.where(is_too_late, int(Status.TOO_FEW_BLOCKS), history.status)
        old, is_new = old._replace(history=history._replace(status=status)), is_new & ~is_too_late
        return update(is_new, fitted, (data, history), old), ~is_new

    none = ops.full((len(used),), -1, used, "int64")
    zero = ops.zeros((len(used),), timeline.times)
    no_drift = ops.to_complex(ops.ones(used.shape, zero))
    whole = fitted((data, History(none, none, ops.zeros_like(used), used, no_drift, zero)))
    if timeline.hides_drift or used.shape[1] < FEWEST_BLOCKS:
        return whole.solution, whole.history
    latest, is_still, _ = iterate(
        step, (data, whole.history), whole, like=zero, n_iter_max=_MOST_FITS
    )

    history, status = latest.history, latest.history.status
    in_groups = (status == whole.history.status) & has_status(status, Status.INCOMPLETE_PATTERNS)
    is_believed = has_status(status, Status.CONVERGED, Status.CORRUPT_BLOCKS) | in_groups
    status = tl.where(is_believed & history.disturbed.any(-1), int(Status.CORRUPT_BLOCKS), status)
    solution, _, history = update(
        ((history.change_block >= 0) & ~is_believed) | ~is_still,
        partial(_unresolved, fitted),
        (data, whole, history.change_block),
        latest._replace(history=history._replace(status=status)),
    )
    return solution, history
