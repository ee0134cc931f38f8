"""Whether the H that is held still fits: regress the residuals on what H multiplies.

An error of H leaves residuals that this regression explains, and noise does not. So a change of H
is told from a rise of the noise, which a test of the residuals' size could not do.
"""

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import adjoint, expand, squared_norm, tree_map
from .frame import Linearised
from .state import Regression

CHANCE = 5  # Standard deviations by which noise may exceed its mean. A track has many frames.
# The weight that the earlier frames keep. Five frames of eight blocks show an error of H that is a
# tenth of the noise. A sudden change is for the test of the new frame alone.
MEMORY = 0.8
_NOMINAL_SAMPLES = 16  # Where the regression leaves fewer, the filter's noise level counts more.
_RIDGE = 1e-9  # Over the mean diagonal. A few blocks do not reach every column of H.


def regression_of(at: Linearised, n_ris: int) -> Regression:
    """Return one frame's sums, on both sides."""
    regressors = at.reflected[..., :n_ris] * expand(at.precision**0.5, 1)
    u, e = (
        tl.moveaxis(x, 3, 1).reshape(len(x), 2, -1, x.shape[-1]) for x in (regressors, at.residual)
    )
    return Regression(
        score=e.swapaxes(-1, -2) @ u.conj(),
        information=u.swapaxes(-1, -2) @ u.conj(),
        energy=squared_norm(e, 2),
        n_slices=ops.cast(at.precision > 0, at.precision.dtype).sum(1).sum(1),
    )


def remembered(earlier: Regression, new: Regression) -> Regression:
    return tree_map(lambda x, y: MEMORY * x + y, earlier, new)


def shown_error(sums: Regression, H: Array) -> Array:
    """Return the (B, 2) share of the signal that a corrected H would explain, beyond chance."""
    M, N = sums.score.shape[-2:]
    ridge = _RIDGE * ops.diagonal(sums.information).real.mean(-1) + ops.tiny(H)
    regular = sums.information + expand(ridge, 2) * ops.eye(N, H)
    explained = ops.diagonal(sums.score @ ops.solve(regular, adjoint(sums.score))).real.sum(-1)
    rows = M - 1 + ops.cast(ops.arange(2, H), ridge.dtype)  # The uplink shows only a direction.
    n_fitted = rows * ops.at_most(sums.n_slices, N)
    n_left = rows * sums.n_slices - n_fitted + _NOMINAL_SAMPLES
    level = (sums.energy - explained + _NOMINAL_SAMPLES) / n_left
    by_chance = level * (n_fitted + CHANCE * (n_fitted + n_fitted**2 / n_left) ** 0.5)
    signal = ops.diagonal(H @ sums.information @ adjoint(H)).real.sum(-1)
    return ops.where_finite(ops.at_least(explained - by_chance, 0.0) / (signal + ops.tiny(H)))
