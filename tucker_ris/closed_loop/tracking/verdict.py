"""How far a tracked estimate can be trusted. This is the whole rule.

1. A frame is *rejected* if it is drowned in noise; if it and the prediction disagree by more than
   their errors explain; if the update does not settle, or leaves little of the prediction; or if it
   shows an error of H that doubles the error bar, alone or with the frames before it. The state
   then goes on without it, so one spoilt frame does not end the track.
2. The error bar is the filter's own, plus the error of H: that of the full training, or what the
   frames show if that is more.
3. The terminal is lost if the frame was rejected, or the error bar is above ``LARGEST_ERROR_BAR``.
"""

import tensorly as tl

from ...backend import Array, ops
from ...likelihood import LARGEST_ERROR_BAR, Pair
from ...tenalg import across, flatten, squared_norm, tree_map
from ..error_energy import LinkErrors, expected
from .frame import Linearised
from .held_H import CHANCE
from .kalman import Posterior, root_of
from .state import TrackState, link_of

MISFIT_SLACK = 1.25  # The noise levels and the prior's width are themselves estimates.
# If the prediction missed more of the channel than this share, the frame stands almost alone. A few
# blocks then have wrong optima that pass every test.
MOST_MISSED = 0.5


def _filter_errors(H: Array, channel: Array, covariance: Array) -> LinkErrors:
    """Return the errors of one side's (B, L, R) components, as :func:`nmse` would find them."""
    changes = tl.moveaxis(root_of(covariance), -1, 1)
    (_, G, D), (_, dG, dD) = link_of(H, channel[:, None]), link_of(H, changes)
    truth = Pair(H[:, None], G)
    change = Pair(ops.zeros((*dG.shape[:2], *H.shape[1:]), H), dG)
    if D is not None:
        truth, dH = truth.with_offset(D), change.with_offset(dD).H
        change = Pair(
            dH, tl.concatenate([dG, ops.zeros((*dG.shape[:3], dG.shape[2]), dG)], axis=-1)
        )
    return expected(truth, change, H.shape[-1])


def error_bars(state: TrackState, H: Array, H_error: Array) -> LinkErrors:
    """Return the expected errors with an axis for the sides, given those of the (B, 2, M, N) H."""
    R, sides = state.mean.shape[-1], []
    for i, own in enumerate((slice(R), slice(R, 2 * R))):
        found = _filter_errors(H[:, i], state.mean[:, :, 0, i], state.covariance[:, :, own, own])
        of_H = H_error[:, i]
        cascade, by_antenna = found.cascade + of_H, found.by_antenna + of_H[:, None]
        sides.append(found._replace(H=of_H, cascade=cascade, by_antenna=by_antenna))
    return tree_map(lambda *x: ops.at_most(tl.stack(list(x), axis=1), 1.0), *sides)


def is_consistent(found: Posterior, settled: Array) -> Array:
    """Whether the frame and the prediction agree as well as they should."""
    return settled & (found.misfit < MISFIT_SLACK * (1 + CHANCE / found.n_numbers**0.5))


def is_heard(at: Linearised, n_blocks: Array) -> Array:
    """Whether the mean slice is above its noise. Otherwise nothing has checked the prediction."""
    return squared_norm(at.by_phase, 3) > at.by_phase.shape[1] * n_blocks


def follows(predicted: TrackState, state: TrackState) -> Array:
    """Whether the prediction foresaw most of each side's channel, up to each antenna's gain."""
    before, after = (x.mean[:, :, 0] for x in (predicted, state))
    missed = squared_norm(across(before, after), 1).sum(1)
    return (missed < MOST_MISSED * squared_norm(after, 1).sum(1)).all(-1)


def H_has_changed(shown: Array, bars: LinkErrors) -> Array:
    """Whether the error that H shows exceeds, on either side, the error bar without it."""
    return (shown > bars.cascade).any(-1)


def overall_bar(bars: LinkErrors) -> Array:
    """Return the error bar of both directions together, as a full training has it."""
    return flatten(bars.cascade, 1).sum(-1) / 4


def is_determined(bars: LinkErrors) -> Array:
    return overall_bar(bars) < LARGEST_ERROR_BAR
