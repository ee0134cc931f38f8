"""The stretch of a capture in which the bench was otherwise than in the rest.

A fit of all blocks describes the state that most of them had. So a short stretch in another state
has larger errors. Between two long ones the fit lies halfway, and the errors are equally large but
lean opposite ways: as a constant, along the prediction, or along the patterns. Each window gets the
sum of these four likelihood ratios, in nats.
"""

import math
from typing import NamedTuple

import tensorly as tl

from ....backend import Array, ops
from ....tenalg import adjoint, normalize, squared_norm
from ..spoilt_blocks import median_of
from .timeline import Series, Timeline, Windows, real_dimensions

FEWEST_BLOCKS = 16  # Fewer have no usual error to set a window against.
# The best window of a still bench has so much evidence less than once in 300 captures.
_NEEDED_NATS = 11.0
# Of the samples' variation. A smaller change costs a setting nothing, however clearly it shows.
LEAST_CHANGE = 0.02
# The errors' energies follow a gamma law, whose order is 1/2 for real noise and 1 for complex
# noise. Many subcarriers raise it, but real errors have heavier tails than that would allow.
_ORDERS = 0.25, 4.0
_ONE_BLOCK_NATS = 6.0  # The most that one block counts, so that an outlier is no change.
_FADING = 0.5  # A disturbance fades in and out. Its span is widened by this share at each end.
_POWER_STEPS = 2
_NO_SCORES = 1e-6  # Scores that vary by less energy are all alike, and lean nowhere.


class Change(NamedTuple):
    """Each is (B,), and -1 where there is none."""

    block: Array  # The first after a lasting change.
    first: Array  # The first block of a passing disturbance,
    last: Array  # and its last.


def _larger_errors(series: Series, windows: Windows, n_in: Array, least: Array) -> Array:
    """Return the (B, windows) evidence that the errors inside have another size than outside."""
    energy, count = series.energies, series.n_tested[:, None]
    # Neighbours give the order whatever the level does: this has the mean 1 / (2 order + 1).
    contrast = (energy[:, 1:] - energy[:, :-1]) / (
        energy[:, 1:] + energy[:, :-1] + least[:, None] * 1e-9
    )
    spread = ops.energy(contrast * series.is_tested[:, 1:])[:, None] / ops.at_least(count - 1, 1.0)
    order = ops.at_most(
        ops.at_least((1 / (spread + ops.tiny(spread)) - 1) / 2, _ORDERS[0]), _ORDERS[1]
    )
    # The mean of a gamma law from its median, after Wilson and Hilferty.
    usual = median_of(energy, series.is_tested)[:, None] / (1 - 1 / (9 * order)) ** 3
    reach = _ONE_BLOCK_NATS / order
    energy = ops.at_least(energy, usual * tl.exp(-1 - reach)) * series.is_tested
    energy = ops.at_most(energy, (1 + reach + reach**0.5) * ops.at_least(usual, least[:, None]))

    sum_in, total, floor = windows.sums(energy), energy.sum(-1)[:, None], least[:, None] * 1e-9
    inside, outside, overall = (
        ops.at_least(x / ops.at_least(n, 1.0), floor)
        for x, n in ((sum_in, n_in), (total - sum_in, count - n_in), (total, count))
    )
    nats = order * (n_in * tl.log(overall / inside) + (count - n_in) * tl.log(overall / outside))
    runs_to_end = windows.stops == energy.shape[1]  # Then either side may be the odd one.
    excess = tl.where(runs_to_end, abs(inside - outside), inside - outside)
    return nats * (excess > least[:, None])


def _leaning(series: Series, n_in: Array, leans: Array, n: float, least: Array) -> Array:
    """Return the (B, windows, m) evidence that m scores have another mean inside.

    Each is ``n`` independent real numbers, of at most unit size so that no outlier counts.
    ``leans`` is the energy of its sum in each window, over that of all blocks, both about the mean.
    """
    count = series.n_tested[:, None]
    size = (n_in * (count - n_in) / ops.at_least(count - 1, 1.0))[..., None]
    count = ops.at_least(count, 1.0)[..., None]
    ratio = ops.at_least(leans * (count / ops.at_least(size, 0.5)), 1.0)
    level = squared_norm(series.errors, 2)[:, None, None] / count
    matters = (ratio - 1) * (n * level) > size * least[:, None, None]
    return n / 2 * (ratio - 1 - tl.log(ratio)) * matters


def _leans(series: Series, windows: Windows, scores: Array) -> Array:
    """Return the (B, windows, m) leans of (B, K, m) scores, each on its own."""
    scores = series.centred(scores)
    total = ops.at_least(ops.abs2(scores).sum(1), _NO_SCORES)
    return ops.abs2(windows.sums(scores)) / total[:, None]


def _lean_by_element(timeline: Timeline, series: Series, n_after: Array, offset: Array) -> Array:
    """Return the (B, K - 1, 1) lean of the patterns times the errors, in the windows to the end.

    These scores are (B, K, N), so their mean is taken out of the energies and not out of them.
    """
    scores = timeline.directions[series.blocks] * offset.conj()[..., None]
    sums, count = tl.cumsum(scores, 1), ops.at_least(series.n_tested, 1.0)[:, None]
    before, whole, share = sums[:, :-1], sums[:, -1:], 1 - n_after / count
    of_whole = ops.energy(whole)
    lean = ops.energy(before) - share * (2 * ops.vecdot(whole, before).real - share * of_whole)
    total = squared_norm(scores, 2)[:, None] - of_whole / count
    return (lean / ops.at_least(total, _NO_SCORES))[..., None]


def _signs(values: Array) -> Array:
    return values / (abs(values) + ops.tiny(values))


def _strongest_part(errors: Array) -> Array:
    """Return (B, K, J) errors along the one direction that holds most of them."""
    along = (
        errors[..., :1]
        if errors.shape[2] == 1
        else ops.cast(ops.energy(errors), errors.dtype)[..., None]
    )
    for _ in range(_POWER_STEPS * (errors.shape[2] > 1)):
        along, _ = normalize(errors @ (adjoint(errors) @ along), 2)
    return along[..., 0]


def _least_change(series: Series) -> Array:
    """Return the (B,) energy for each block below which a change does not matter."""
    count = ops.at_least(series.n_tested, 1.0)
    samples = (
        series.predictions + series.errors / (series.weights[..., None] + ops.tiny(count)) ** 0.5
    )
    return LEAST_CHANGE * squared_norm(series.centred(samples), 2) / count + ops.eps(count)


def _evidence(timeline: Timeline, series: Series, least: Array) -> Array:
    """Return each window's (B, windows) evidence, less what the search for it has cost."""
    windows, K = timeline.windows, series.blocks.shape[1]
    surface, count = series.centred(series.predictions), ops.at_least(series.n_tested, 1.0)
    scores = _signs(
        tl.stack([_strongest_part(series.errors), ops.vecdot(surface, series.errors)], axis=2)
    )
    dimensions = real_dimensions(scores.swapaxes(1, 2))[:, None]
    n_in = windows.sums(ops.cast(series.is_tested, count.dtype))
    leaning = _leaning(series, n_in, _leans(series, windows, scores), 1, least)
    nats = _larger_errors(series, windows, n_in, least) + ops.vecdot(dimensions, leaning)
    n_after = n_in[:, : K - 1]
    by_element = _lean_by_element(timeline, series, n_after, scores[..., 0])
    leaning = _leaning(series, n_after, by_element, timeline.n_dimensions, least)
    nats[:, : K - 1] = nats[:, : K - 1] + (dimensions[..., :1] * leaning)[..., 0]
    # There are about so many independent spans of each length, and a few lengths that matter.
    lengths = ops.cast((windows.stops - windows.starts)[K - 1 :], count.dtype)
    nats[:, K - 1 :] = nats[:, K - 1 :] - tl.log(count[:, None] / lengths) - math.log(4)
    is_inside = tl.where(windows.stops == K, windows.starts, windows.stops) < count[:, None]
    return tl.where(is_inside & (count >= FEWEST_BLOCKS)[:, None], nats, 0.0)


def find_change(timeline: Timeline, series: Series) -> Change:
    """Return the one change or disturbance that each link shows most clearly."""
    links, K = ops.arange(len(series.blocks), series.blocks), series.blocks.shape[1]
    none = Change(*[ops.full(links.shape, -1, links)] * 3)
    if K < FEWEST_BLOCKS or timeline.hides_drift:
        return none
    least = _least_change(series)
    # A fit halfway between two states errs by half their difference, so by a quarter in energy.
    has_room = 4 * ops.amax(series.energies) > least
    if not bool(has_room.any()):
        return none
    nats = _evidence(timeline, series, least)
    is_shown = has_room & (ops.amax(nats) > _NEEDED_NATS)
    if not bool(is_shown.any()):
        return none
    best = tl.argmax(nats, -1)
    start, stop = timeline.windows.starts[best], timeline.windows.stops[best]
    margin = ops.to_index(ops.nearest(_FADING * ops.cast(stop - start, nats.dtype)))
    # A span that leaves no blocks on one side does not show that the bench came back.
    lasts, began_so = stop + margin >= series.is_tested.sum(-1), start - margin <= 0
    is_span = is_shown & ~lasts & ~began_so

    def block_at(place: Array, where: Array) -> Array:
        return tl.where(where, series.blocks[links, place * where], -1)

    return Change(
        block=block_at(tl.where(lasts, start, stop), is_shown & ~is_span),
        first=block_at(start - margin, is_span),
        last=block_at(stop + margin - 1, is_span),
    )
