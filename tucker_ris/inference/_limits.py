"""The limits of tests that compare two levels of noise."""

import numpy as np

from .._quantiles import f_quantile
from ..backend import Array, from_host, to_numpy

DATA_SHEET_SLACK = 2.0  # A stated noise variance often comes from a data sheet, and is 3 dB off.


def f_limit(count: Array, reference: Array, chance: float) -> Array:
    """Return the ratio of mean squares, of so many complex samples, that has this chance."""
    own, other = (np.maximum(2 * to_numpy(x), 1) for x in (count, reference))
    return from_host(f_quantile(own, other, chance), count)
