"""Whether a fit explains more than it would of noise alone."""

from collections.abc import Sequence

from ..backend import Array, ops
from ..inference import f_limit

_FALSE_ALARM = 1e-3


def beyond_chance(
    explained: Array, residual: Array, count: Array, unknowns: Sequence[float], is_complex: bool
) -> Array:
    """Compare the energy that factors with so many ``unknowns`` explain with what they leave.

    A linear fit takes one unit of the noise for each unknown. A product of factors also chooses
    its directions, and takes up to the square of the sum of the counts' roots, as the largest
    singular value of a random matrix does. If none of the ``count`` samples is spare, nothing
    measures the noise, and the fit passes.
    """
    of_noise = sum(n**0.5 for n in unknowns) ** 2
    spare, parts = count - sum(unknowns), 1 if is_complex else 0.5  # In complex samples.
    limit = f_limit(ops.full(count.shape, parts * of_noise, count), parts * spare, _FALSE_ALARM)
    return (spare < 1) | (explained * spare >= limit * of_noise * residual)
