"""Estimating a link whose states' responses are not known: learn them, then fit as usual.

The responses are learnt from samples without terms, drift or spoilt blocks, which only a fit can
find. So where a fit has any, the two alternate.
"""

from collections.abc import Callable

import numpy as np
import tensorly as tl

from ..backend import Array, from_host, ops
from ..link import baseband
from ..tenalg import flatten, normalize
from .channel.problem import OneWayModel
from .channel.states import StateNumbers, learn_responses
from .report import LinkFields

_MOST_FITS = 4
_SETTLED = 1e-4  # Of their power. Responses that move less would give the same fit.


def _factors(model: OneWayModel, fit: LinkFields) -> Array:
    """Return the (B, F, 1, 1, K) factors that a fit has found on the blocks."""
    frequencies = model.grid.frequencies
    offsets = np.zeros(1) if frequencies is None else baseband(frequencies)
    turns = from_host(-2 * np.pi * offsets[:, None], fit.block_delay) * fit.block_delay[:, None]
    factors = (fit.drift * fit.block_gain)[:, None] * tl.exp(
        1j * (turns + fit.block_phase[:, None])
    )
    return factors[:, :, None, None]


def with_learnt_states(
    solve: Callable[[OneWayModel], LinkFields],
    model: OneWayModel,
    states: StateNumbers,
    received: Array,
    blocks: Array,
) -> tuple[LinkFields, Array]:
    """Return the fit of (B, F, R, T, K) samples in their (B, K) blocks, and the (Q,) responses."""
    received = tl.where(blocks[:, None, None, None], ops.to_double(received), 0.0)
    received, _ = normalize(ops.where_finite(received), 4)

    def learnt(samples: Array, used: Array) -> Array:
        by_block = flatten(tl.moveaxis(samples, -1, 1), 3)
        return learn_responses(states, by_block, used | ~used.any(), model.seed)

    def fitted(responses: Array) -> LinkFields:
        patterns = responses[states.numbers]
        return solve(model._replace(patterns=patterns, n_learnt=states.n_states - 2))

    fit = fitted(responses := learnt(received, blocks))
    for _ in range(_MOST_FITS - 1):
        factors = _factors(model, fit)
        if bool((factors == 1).all() & (fit.valid_blocks == blocks).all()):
            break
        better = learnt(received / factors, fit.valid_blocks)
        if bool(ops.abs2(better - responses).mean() < _SETTLED):
            break
        fit = fitted(responses := better)
    return fit, responses
