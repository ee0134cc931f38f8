"""What the states of an element really reflect, where all elements have the same few.

For given responses the channel is least squares, so the cost is a function of the responses alone,
and damped Gauss-Newton steps minimise it. A shift and a factor common to all responses are taken
up by the direct path and the cascade, so the responses get a mean of zero and unit power.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ...backend import Array, ops, random_like
from ...inference import f_limit
from ...tenalg import (
    Trial,
    adjoint,
    descend,
    expand,
    flatten,
    promised_drop,
    solve_gram,
    squared_norm,
    start_descent,
    unit_modulus,
)
from .components import leading_directions
from .pattern_basis import PatternBasis

_COMPONENTS = 4  # Of the samples. The strongest few show the responses well enough.
_MOST_STEPS = 30  # The start from the matched filter takes about five.
_TOLERANCE = 1e-3  # Of one block's share of the cost. The responses' own error is far larger.
_EXACT = 1e-24  # Of the samples' unit energy. A smaller cost is rounding.
_RIDGE = 1e-10  # Of the patterns' energy, for elements that were switched together or never.
# With fewer blocks for each element the matched filter is rough, so random starts are added.
_PLENTY, _RANDOM_STARTS = 3, 10
_FALSE_ALARM = 1e-4  # The chance that the right responses are doubted.


class StateNumbers(NamedTuple):
    """Patterns, as the state that each element had in each block."""

    numbers: Array  # (K, N)
    n_states: int

    def each_alone(self, elements: Array) -> Array:
        """Return (B, Q, K, J): what (B, N, J) elements add while they are in each state."""
        flags = (ops.cast(self.numbers == q, elements.real.dtype) for q in range(self.n_states))
        return tl.stack([ops.matmul(x, elements) for x in flags], axis=1)


class _Responses(NamedTuple):
    """A batch of starts."""

    cost: Array
    values: Array  # (B, Q)
    rows: Array  # (B, K, N) the patterns under those, less their mean
    inverse: Array  # (B, N, N) of their Gram matrix
    elements: Array  # (B, N, J)
    residual: Array  # (B, K, J)


def _centred(x: Array, used: Array) -> Array:
    """Take the mean of the (K,) used blocks out of (..., K, n) values, and clear the others."""
    x = x * used[:, None]
    return (x - x.sum(-2)[..., None, :] / used.sum()) * used[:, None]


def _in_gauge(values: Array) -> Array:
    values = values - values.mean(-1)[:, None]
    size = (ops.abs2(values).mean(-1)[:, None] + ops.tiny(values)) ** 0.5
    return values * unit_modulus(values[:, :1]).conj() / size


def _at(states: StateNumbers, samples: Array, used: Array, values: Array) -> _Responses:
    values = _in_gauge(values)
    rows = _centred(values[:, states.numbers], used)
    K, N = states.numbers.shape
    inverse = ops.inv(adjoint(rows) @ rows + _RIDGE * K * ops.eye(N, rows))
    elements = inverse @ (adjoint(rows) @ samples)
    residual = samples - rows @ elements
    return _Responses(squared_norm(residual, 2), values, rows, inverse, elements, residual)


def _try_step(
    states: StateNumbers, samples: Array, used: Array, _: None, at: _Responses, damping: Array
) -> Trial[_Responses]:
    moves = _centred(states.each_alone(at.elements), used)
    inside = at.rows[:, None] @ (at.inverse[:, None] @ (adjoint(at.rows)[:, None] @ moves))
    moves = flatten(moves - inside, 2)
    curvature, slope = (
        moves.conj() @ moves.swapaxes(1, 2),
        ops.vecdot(moves, flatten(at.residual, 2)[:, None]),
    )
    ridge = damping * ops.diagonal(curvature).real.mean(-1) + _EXACT
    damped = curvature + expand(ridge, 2) * ops.eye(states.n_states, curvature)
    step = ops.solve(damped, slope[..., None])[..., 0]
    promised = promised_drop(step, slope, ridge[:, None])
    negligible = promised < _TOLERANCE * at.cost / len(used) + _EXACT
    return Trial(_at(states, samples, used, at.values + step), promised, negligible)


def _starts(states: StateNumbers, samples: Array, used: Array, seed: int) -> Array:
    """The mean sample while element n is in state q is about ``response[q] * cascade[n]``."""
    Q, (K, N) = states.n_states, states.numbers.shape
    means = []
    for q in range(Q):
        flags = ops.cast((states.numbers == q) & used[:, None], samples.real.dtype)
        means.append(
            (ops.matmul(flags.T, samples) / ops.at_least(flags.sum(0), 1.0)[:, None]).ravel()
        )
    matched = tl.stack(means)
    leading = ops.eigh((matched @ adjoint(matched))[None])[1][..., -1]
    rng, count = np.random.default_rng([seed, 5]), _RANDOM_STARTS if K < _PLENTY * N else 1
    return tl.concatenate([leading, random_like(rng, (count, Q), samples)])


def learn_responses(states: StateNumbers, samples: Array, used: Array, seed: int) -> Array:
    """Return the (Q,) responses that best fit (B, K, J) samples, in their (B, K) used blocks.

    All links share them, and count alike.
    """
    count = ops.at_least(used.sum(-1), 1)
    samples = (samples - (samples * used[..., None]).sum(1)[:, None] / expand(count, 2)) * used[
        ..., None
    ]
    samples = samples * expand((squared_norm(samples, 2) + ops.tiny(samples)) ** -0.5, 2)
    joint = flatten(samples.swapaxes(0, 1), 2)[None] / math.sqrt(len(samples))
    left, values, _ = ops.svd(joint @ leading_directions(joint))
    strongest, in_any = (left * values[:, None])[0, :, :_COMPONENTS], used.any(0)
    start = start_descent(_at(states, strongest, in_any, _starts(states, strongest, in_any, seed)))
    try_step = partial(_try_step, states, strongest, in_any)
    ends = descend(try_step, None, start, n_iter_max=_MOST_STEPS).state.point
    return ends.values[tl.argmax(-ends.cost, 0)]


def explained_by_other_responses(
    states: StateNumbers, design: PatternBasis, coordinates: Array, residual: Array
) -> Array:
    """Return the (B,) share of a residual that other responses explain, or 0 if chance could.

    Wrong responses mostly scale the fitted elements, so one linear step from those is enough.
    """
    directions = leading_directions(coordinates)
    moves = states.each_alone(design.columns(coordinates @ directions)[:, :-1])
    outside = [
        design.residual(moves[:, q] * design.used[..., None]) for q in range(1, states.n_states)
    ]
    moves = flatten(tl.stack(outside, axis=1), 2)
    slope = ops.vecdot(moves, flatten(residual @ directions, 2)[:, None])
    step = solve_gram(moves.conj() @ moves.swapaxes(1, 2), slope[..., None])[..., 0]
    share = ops.vecdot(step, slope).real / (squared_norm(residual, 2) + ops.tiny(residual))
    n_free = ops.full(share.shape, states.n_states - 2, share)
    n_left = design.n_spare - n_free
    is_shown = share * n_left > f_limit(n_free, n_left, _FALSE_ALARM) * n_free * (1 - share)
    return tl.where(is_shown & (n_left > 0), ops.at_most(share, 1.0), 0.0)
