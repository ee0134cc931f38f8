"""Whether a fit is degenerate: its components are far larger than their sum, and cancel.

Some tensors have no best fit of a CP or block-term model. The error then falls towards a limit
while some components grow without bound, and a solver stops wherever its tolerance says. The fitted
tensor is as good as that limit, but the factors are those of an arbitrary point on the way.
"""

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import adjoint, flatten
from .model import Factors, TuckerModel, by_pair

# Components cancel if they have this many times the energy of their sum. For two of equal size,
# that is a cosine of -0.9. Diverging fits stop at hundreds or more, and sound ones are near one.
_CANCELLATION = 10


def _same_component(model: TuckerModel, core: Array) -> Array:
    """Return (B, R, R), which is one where two columns of the first free factor share a component.

    A component is a part of the core that shares no column of any free factor with the rest: one
    entry of a CP core, or one block. Its tensor does not depend on how the factors trade scales.
    """
    first, *others = model.free
    uses = tl.concatenate([by_pair(core != 0, first, mode).any(-1) for mode in others], axis=2)
    uses = ops.cast(uses, core.real.dtype)
    linked = uses @ uses.swapaxes(1, 2)
    for _ in range(core.shape[1 + first].bit_length()):  # Each round doubles the chains' length.
        linked = ops.cast(linked @ linked > 0, core.real.dtype)
    return linked


def is_degenerate(model: TuckerModel, core: Array, factors: Factors) -> Array:
    """Whether any two components cancel, or all of them together. This needs two free factors."""
    # The inner products of the tensors that the first factor's columns give, and of the components.
    by_column = (adjoint(factors[0]) @ factors[0] * model.grams(core, factors)[0]).real
    same = _same_component(model, core)
    by_component = same @ by_column @ same
    all_cancel = flatten(same * by_column, 2).sum(-1) > _CANCELLATION * by_column.sum((1, 2))
    energy = ops.diagonal(by_component)
    pairs = energy[:, :, None] + energy[:, None]
    return all_cancel | flatten(pairs > _CANCELLATION * (pairs + 2 * by_component), 2).any(-1)
