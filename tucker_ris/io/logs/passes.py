"""Patterns that are played again: whether the passes repeat one link, if only powers show it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._status import failures_muted
from ...backend import to_numpy
from ...one_way import estimate_from_power
from .evidence import Predictor, scatter_of_repeats
from .row_axes import joined

_WIDE_SCATTER = 0.25  # Of the readings' variance. Closer repeats are not worth a fit.
_FAR_LESS = 0.5  # Of the scatter of repeats. No fit predicts better than the noise allows.
_MOST_FITTED = 4  # Passes, evenly spread over the log.
_FEWEST_ROWS = 24


def powers_differ(passes: NDArray[Any], amplitudes: NDArray[Any], fit: Predictor) -> bool:
    """Whether a pattern's readings differ by far more than a fit of each pass leaves.

    Repeats that scatter widely are noisy, or of different links. Only a fit tells which, and the
    powers of a large surface without a direct path need more than the ``Predictor``'s.
    """
    rows = fit.rows[np.isfinite(amplitudes[fit.rows])]
    if len(rows) < 2 * _FEWEST_ROWS:
        return False
    rows = rows[np.unique(joined([passes[rows], fit.ids[rows]]), return_index=True)[1]]
    whole = np.flatnonzero(np.bincount(passes[rows]) >= max(_FEWEST_ROWS, fit.patterns.shape[1]))
    chosen = whole[:: 1 + (len(whole) - 1) // _MOST_FITTED] if len(whole) else whole
    rows = np.sort(rows[np.isin(passes[rows], chosen)])
    if (scatter := scatter_of_repeats(fit.ids[rows], amplitudes[rows])) < _WIDE_SCATTER:
        return False
    errors = []
    for own in (rows[passes[rows] == x] for x in chosen):
        level_db = 20 * np.log10(amplitudes[own] / amplitudes[rows].max()) - 1  # Below 0, as dBm.
        with failures_muted():
            found = estimate_from_power(level_db, fit.patterns[fit.ids[own]])
        errors.append(float(to_numpy(found.held_out_error)) * amplitudes[own].var())
    return bool(np.mean(errors) < _FAR_LESS * scatter * amplitudes[rows].var())
