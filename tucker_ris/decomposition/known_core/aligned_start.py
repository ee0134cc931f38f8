"""Starts for known entries and Vandermonde columns, from a fit that was free of both.

Such a fit has its columns in any order and scale, or even mixed. Imposing the structure on it as
it stands would lead to a local minimum. So one structured factor, the *anchor*, is rearranged in
each of those ways, the others are fitted to it, and the best outcome starts.
"""

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import adjoint, flatten
from .contractions import row_products
from .gauss_newton import cheapest_of
from .model import Factors, Target, TuckerModel
from .sweep import sweep
from .vandermonde import esprit

_REFITS = 6  # Sweeps of the other factors. With the anchor held they converge fast.
_SWEEPS = 2  # With all the structure. They only have to show which arrangement is right.


def _assignment(score: Array) -> Array:
    """Return permutation matrices that pair rows and columns of high score, the best pair first."""
    chosen, cells = ops.zeros_like(score), ops.arange(score.shape[1] ** 2, score)
    for _ in range(score.shape[1]):
        taken = chosen.sum(1)[:, None] + chosen.sum(2)[:, :, None] > 0
        best = tl.argmax(flatten(tl.where(taken, -1.0, ops.where_finite(score)), 2), 1)
        chosen = chosen + (cells == best[:, None]).reshape(score.shape)
    return chosen


def _unit_columns(U: Array) -> Array:
    return U / (ops.column_energy(U)[:, None] ** 0.5 + ops.tiny(U))


def _scaled(U: Array, held: Array, pins: Array) -> Array:
    """Scale each column to its known entries, unless they are all zero."""
    along, power = (U.conj() * pins * held).sum(1), ops.column_energy(U * held)
    return U * tl.where(along != 0, along / (power + ops.tiny(U)), 1.0)[:, None]


def _towards_pins(U: Array, held: Array, pins: Array) -> list[Array]:
    """Return a factor with its columns kept, permuted and mixed, to match its known entries."""
    U, pins, (B, _, rank) = _unit_columns(U), pins * held, U.shape
    seen = ops.cast(held, U.real.dtype)
    power = ops.abs2(U).swapaxes(1, 2) @ seen  # Of each column, where each other one is known.
    cosines = ops.abs2(adjoint(U) @ _unit_columns(pins)) / (power + ops.tiny(U))
    score = tl.where(ops.column_energy(pins)[:, None] > 0, cosines, 1 - power)
    permuted = _scaled(U @ ops.cast(_assignment(score), U.dtype), held, pins)

    grams = ops.matmul(seen.T, row_products(permuted)).reshape(B, rank, rank, rank)
    ridge = ops.eps(U) ** 0.5 * ops.column_energy(permuted) + ops.tiny(U)
    slopes = (adjoint(permuted) @ (pins - permuted * held)).swapaxes(1, 2)[..., None]
    mixing = ops.solve(grams + ridge[:, None, None] * ops.eye(rank, ridge), slopes)[..., 0]
    return [_scaled(U, held, pins), permuted, permuted + permuted @ mixing.swapaxes(1, 2)]


def _towards_vandermonde(U: Array) -> list[Array]:
    """Return a factor as it is, and the Vandermonde columns of its span in the nearest order."""
    if U.shape[1] <= U.shape[2]:
        return [U]
    V = esprit(_unit_columns(U))
    return [U, V @ ops.cast(_assignment(ops.abs2(adjoint(V) @ _unit_columns(U))), U.dtype)]


def aligned_start(model: TuckerModel, target: Target, relaxed: Factors) -> Factors:
    """Return a start that has the model's structure, from a ``relaxed`` fit."""
    U, pins = model.by_mode(relaxed), dict(zip(model.held, target.pins, strict=True))
    if model.held:
        anchor = max(model.held, key=lambda mode: model.held[mode].n_held)
        arrangements = _towards_pins(U[anchor], model.held[anchor].mask, pins[anchor])
    else:
        anchor = max(model.vandermonde, key=lambda mode: U[mode].shape[1])
        arrangements = _towards_vandermonde(U[anchor])
    ends, others = [], [mode for mode in model.free if mode != anchor]
    for arranged in arrangements:
        factors = model.without_signs(tuple((U | {anchor: arranged}).values()))
        for _ in range(_REFITS if others else 0):
            factors = sweep(model.relaxed(), target, factors, others)
        fitted = model.by_mode(factors)
        fitted |= {m: _scaled(fitted[m], known.mask, pins[m]) for m, known in model.held.items()}
        factors = model.without_signs(model.with_pins(tuple(fitted.values()), target.pins))
        for _ in range(_SWEEPS):
            factors = sweep(model, target, factors)
        ends.append((*factors, model.evaluate(target, factors).cost))
    *candidates, cost = (
        tl.stack(list(x), axis=1).reshape(-1, *x[0].shape[1:]) for x in zip(*ends, strict=True)
    )
    return cheapest_of(tuple(candidates), cost, len(ends))
