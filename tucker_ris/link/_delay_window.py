"""Which of its aliases each delay of a band stands for.

On subcarriers that are ``spacing`` apart, delays that differ by the *period* ``1 / spacing`` look
the same. They differ only between the subcarriers. So a window of one period must be chosen. Paths
arrive after time zero, but a receiver's timing can put the first a little before it. The window
therefore begins an eighth of a period before zero, or at the nearest delay that holds no path.

The closed loop does not show time zero. Its window begins in the longest gap between the paths.
"""

from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..backend import Array, from_host, ops
from ..inference import Band, Profile

_USUAL_START = -1 / 8  # In periods.
# Half the width of a path in the profile, in points of the grid: two cells of the resolution.
_PATH_WIDTH = 4
_ABOVE_WHITE = 3  # A path with no more power than so many times the white part may be noise.
# The error of an antenna's gain is common to all its columns, so it looks like weak paths at all
# delays. Their power is exponential, and exceeds so many times its lower quartile once in 300.
_CLEAR_PATH = 20
_MOST_UNCLEAR = 0.1  # With more of the power in such paths, no gap is sure to be one.
_WEAKEST_PATH = 1e-3  # A path with a smaller share ends no gap. Misplaced, it costs only -30 dB.
_EMPTY = 1e-6  # A share of the power that may lie at the window's edge.
# Between these delays, in periods, a path is as likely an early one as a very late one.
_DOUBTFUL = (-1 / 4, -1 / 16)
_MOST_DOUBTFUL = 1e-3  # The share of the power that may lie there without a warning.


class Window(NamedTuple):
    """Where each problem's delays lie."""

    periods: Array  # (B, delays) by how many periods each point of the grid is really later
    place: Array  # (B, delays) its index on a grid that goes on for half a period more
    ambiguous: Array  # (B,) whether another window is about as likely


def period_of(band: Band) -> float:
    """Return the length of the band's grid of delays, in seconds."""
    return float(len(band.delays) * (band.delays[1] - band.delays[0]))


def place_window(band: Band, profile: Profile, knows_time_zero: bool) -> Window:
    """Choose each problem's window. A band whose frequencies are irregular has no aliases."""
    power = band.on_grid(profile)
    if not band.is_periodic:
        none = ops.zeros(power.shape, power, "int64")
        return Window(none, none + ops.arange(len(band.delays), none), none[:, 0] > 0)
    power = tl.where(band.size * power > _ABOVE_WHITE * profile.white[:, None], power, 0.0)
    share = power / (power.sum(-1)[:, None] + ops.tiny(power))
    is_clear = band.size * power > _CLEAR_PATH * profile.floor[:, None]
    clear, unclear = share * is_clear, (share * ~is_clear).sum(-1)
    window = _near_time_zero(band, clear) if knows_time_zero else _in_longest_gap(clear)
    return window._replace(ambiguous=window.ambiguous | (unclear > _MOST_UNCLEAR))


def _in_longest_gap(share: Array) -> Window:
    """Take the path after the longest gap for the first, and place it at time zero.

    Any gap as long as the doubtful part of a period could come before the first path. So the window
    is ambiguous unless there is just one.
    """
    is_path, count = share > _WEAKEST_PATH, share.shape[1]
    points, has_paths = ops.arange(count, share), is_path.any(-1)
    # The paths in ascending order. The list is filled up with the lowest one's next alias.
    lowest_again = tl.argmax(ops.to_index(is_path), -1)[:, None] + count
    paths = tl.sort(tl.where(is_path, points, lowest_again), -1)
    paths = tl.concatenate([paths, lowest_again], axis=1)
    gaps = paths[:, 1:] - paths[:, :-1]
    first = paths[ops.arange(len(share), share), 1 + tl.argmax(gaps, -1)] % count
    first, lead = tl.where(has_paths, first, count // 2)[:, None], ops.amax(gaps)[:, None] // 2
    after_first = (points - first + lead) % count - lead
    ambiguous = has_paths & ((gaps > -_DOUBTFUL[0] * count).sum(-1) != 1)
    return Window((first + after_first - points) // count, count // 2 + after_first, ambiguous)


def _near_time_zero(band: Band, share: Array) -> Window:
    # The window may begin at any point of the grid's first half, whose delays are negative.
    count = len(band.delays)
    points, grid = np.arange(count), band.delays / period_of(band)
    nearby = (points[: count // 2, None] + np.arange(-_PATH_WIDTH, _PATH_WIDTH)) % count
    at_edge = ops.at_least(share[:, from_host(nearby, share)].sum(-1), _EMPTY)
    detour = from_host(1 + abs(grid[: count // 2] - _USUAL_START), share)
    later = ops.to_index(from_host(points, share) < tl.argmax(-at_edge * detour, -1)[:, None])

    width = _PATH_WIDTH / count
    doubtful = from_host((grid >= _DOUBTFUL[0]) & (grid < min(_DOUBTFUL[1], -width)), share)
    mean_delay = (share * (from_host(grid, share) + later)).sum(-1)
    is_early = mean_delay < -width
    ambiguous = is_early | ((share * doubtful).sum(-1) > _MOST_DOUBTFUL)
    return Window(later, ops.arange(count, share) + count * later, ambiguous)
