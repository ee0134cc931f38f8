"""The limits of tests whose degrees of freedom differ between the problems of a batch."""

import numpy as np

from .._quantiles import f_quantile
from ..backend import Array, from_host, to_numpy


def f_limit(count: Array, reference: Array, chance: float) -> Array:
    """Return the ratio of mean squares, of so many complex samples, that has this chance."""
    own, other = (np.maximum(2 * to_numpy(x), 1) for x in (count, reference))
    return from_host(f_quantile(own, other, chance), count)
