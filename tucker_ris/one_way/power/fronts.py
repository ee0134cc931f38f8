"""Fitting the powers by a few wavefronts, and putting those in the form of any fit of powers."""

import math
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import choose, split_batch, take
from .front_model import FrontModel, Fronts
from .front_search import search_fronts
from .readings import N_FITS, WIDTH, PowerFit, PowerReadings, amplitudes_under, held_out


class FoundFronts(NamedTuple):
    """The fronts of the fit of all readings, strongest first, and then zeros."""

    n_fronts: Array  # (B,)
    geometry: Array  # (B, most fronts, 4)
    gains: Array  # (B, most fronts) for each element, in the patterns' own coding


def _diverging(model: FrontModel, fronts: Fronts) -> Fronts:
    """Of two mirror images that fit alike, take the one whose phase lags towards the edges."""
    if ops.is_complex(model.patterns):
        return fronts
    weights = ops.abs2(fronts.gains[:, :-1])
    bend = (weights * (fronts.geometry * model.space.shown)[..., 2:].sum(-1)).sum(-1)
    return choose(bend > 0, Fronts(-fronts.geometry, fronts.gains.conj(), fronts.floor), fronts)


def _columns(model: FrontModel, fronts: Fronts) -> Array:
    """Return (n, N + 1, 4) columns. The first holds the field, and the second the floor."""
    cascade = model.cascade(fronts) * model.scale
    columns = ops.zeros((len(cascade), cascade.shape[1] + 1, WIDTH), cascade)
    columns[:, :-1, 0], columns[:, -1, 1] = cascade, fronts.floor + 0j
    columns[:, -1, 0] = fronts.gains[:, -1] - (cascade * model.centre).sum(-1)
    return columns


def _strongest_first(model: FrontModel, fronts: Fronts, n_fronts: Array) -> FoundFronts:
    gains = fronts.gains[:, :-1] * model.scale
    order = ops.arange(len(gains), gains)[:, None], tl.argsort(-abs(gains), 1)
    geometry, gains = fronts.geometry[order] * model.space.shown, gains[order]
    # Whole turns between neighbours change only a front's sign, where its centre lies between two.
    turns = ops.nearest(geometry[..., :2] / (2 * math.pi))
    geometry[..., :2] = geometry[..., :2] - 2 * math.pi * turns
    rows, columns = model.space.shape
    half_turns = turns[..., 0] * (columns - 1) + turns[..., 1] * (rows - 1)
    return FoundFronts(n_fronts, geometry, gains * (1 - 2 * (half_turns % 2)))


def fit_fronts(
    patterns: Array, shape: tuple[int, int], readings: PowerReadings
) -> tuple[PowerFit, FoundFronts, Array]:
    """Return the fit, its fronts, and whether they stand out of what noise would give."""
    model = FrontModel(patterns, shape)
    found = search_fronts(model, readings.amplitudes, readings.fitted_by)
    fronts = _diverging(model, found.fronts)
    columns = split_batch(_columns(model, fronts), (-1, N_FITS))
    predicted = held_out(readings.fitted_by, amplitudes_under(patterns, columns).swapaxes(1, 2))
    of_all = _strongest_first(model, take(fronts, slice(N_FITS - 1, None, N_FITS)), found.n_fronts)
    return PowerFit(columns, predicted, found.n_iter), of_all, found.stands_out
