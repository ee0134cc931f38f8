"""Starting points.

A slice shows the directions ``u`` and ``v`` of its fibres and their product of lengths, but not
how the product splits: ``a = c u`` and ``b = (sigma / c) v``. The right coefficients ``c`` are
those for which ``a`` lies in the span of S1 and ``b`` in that of S2. Each start finds one side
in its own way, and fits the other to the data by least squares.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ...backend import Array, ops, random_like
from ...tenalg import (
    adjoint,
    conjugate_gradients,
    definite_solver,
    expand,
    flatten,
    gram,
    squared_norm,
    tree_map,
    unit_modulus,
)
from .. import _thresholds as t
from .._model.blocks import Pair
from .._model.model import Data, Model
from .regression import factorize, regression, unit

_SHORT = 64  # Up to this K, two (K, K) matrices are faster than two projections in each power step.
_MOMENTUM = 0.15  # As in Chebyshev's iteration, for a second eigenvalue near 0.77.
_INVERSE_STEPS = 3  # Of inverse iteration; each gains the ratio of the two least eigenvalues.
_INNER_STEPS = 15  # Of conjugate gradients, for each of those, where no matrix is formed.
_SHIFT = 1e-5  # Keeps inverse iteration defined on exact data.
_FADE = 0.02  # A fibre under this share of the mean energy is not divided by.
_WHITENING = 1e-3  # Directions down to this share of the strongest are lifted.


class StartRecipe(NamedTuple):
    """One variant of :func:`two_sided_start`."""

    linear: int  # Power steps, which use the directions alone.
    weighted: int  # Steps that use the lengths too.
    whitening: float = 0  # Lift directions down to this share of the strongest; 0 for none.


def _directions(slices: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Approximate each slice by ``sigma u v^T``."""
    u = random_like(rng, (slices.shape[3],), slices) @ slices
    v, _ = unit((slices * u.conj()[:, :, :, None]).sum(2), 2)
    u, _ = unit((slices * v.conj()[:, :, None]).sum(3), 2)
    v, sigma = unit((slices * u.conj()[:, :, :, None]).sum(2), 2)
    return u, v, sigma


def beyond_rank_one(slices: Array) -> Array:
    """Return the energy that the slices' own approximations of rank one leave."""
    sigma = _directions(slices, np.random.default_rng(0))[2]
    return squared_norm(slices, 4) - squared_norm(sigma, 3)


def _whitener(covariance: Array, floor: float) -> tuple[Array, Array]:
    """Return the map that evens out fibres of this covariance, and its inverse.

    Where H is nearly of rank one, all directions look alike, and only its weak components tell
    the slices apart.
    """
    values, vectors = ops.eigh(covariance)
    root = (abs(values) / (values[..., -1:] + ops.tiny(values)) + floor) ** 0.5
    return adjoint(vectors) / root[..., :, None], vectors * root[..., None, :]


def _whiten(u: Array, sigma: Array, floor: float) -> tuple[Array, Array, Array]:
    """Whiten all ``l`` alike. Returns directions, lengths and the inverse map."""
    fibres = u * sigma
    whitener, colour = _whitener((fibres @ adjoint(fibres)).sum(1), floor)
    return *unit(whitener[:, None] @ fibres, 2), colour


def _is_small(model: Model) -> bool:
    """Whether a start may form (K, K) and (N, N) matrices for each ``l``."""
    return model.K <= t.DENSE_START_BLOCKS or any(model.is_fixed)


def _least_misfit(explained: Array, energy: Array, rng: np.random.Generator) -> Array:
    """Return the ``c`` that maximises ``c^H explained c / sum(energy |c|^2)``, at most 1."""
    root = (energy + (ops.eps(energy) * energy.mean(-1)[..., None] + ops.tiny(energy))) ** -0.5
    misfit, k = (
        explained * (root[..., None] * -root[..., None, :]),
        ops.arange(energy.shape[-1], root),
    )
    misfit[..., k, k] += (
        1 + _SHIFT * (1 + ops.diagonal(misfit).real.mean(-1))[..., None] + ops.tiny(root)
    )
    # The matrix is nearly singular by design. Single precision needs pivoting for that.
    solve = (
        partial(operator.matmul, ops.inv(misfit))
        if ops.is_single(misfit)
        else definite_solver(misfit)
    )
    c = random_like(rng, (energy.shape[-1], 1), explained)
    for _ in range(_INVERSE_STEPS):
        c = solve(c)
        c = c * expand((squared_norm(c, 2) + ops.tiny(c)) ** -0.5, 2)
    return c[..., 0] * root


def _gains_into_span(
    project: Callable[[Array], Array], fibres: Array, rng: np.random.Generator
) -> Array:
    """Return the (B, L, K) ``c`` that bring ``c[k] fibres`` nearest to the span, in O(K N)."""
    directions, length = unit(fibres.reshape(-1, *fibres.shape[2:]), 1)
    conjugates = directions.conj()

    def misfit(c: Array) -> Array:
        return (1 + _SHIFT) * c - (conjugates * project(directions * c[:, None])).sum(1)

    c = random_like(rng, (fibres.shape[-1],), fibres) * (length[:, 0] > 0)
    for _ in range(_INVERSE_STEPS):
        c, _ = conjugate_gradients(misfit, tl.copy, c, reduction=0, n_iter_max=_INNER_STEPS)
        c, _ = unit(c, 1)
    return (c / (length[:, 0] + ops.tiny(c))).reshape(*fibres.shape[:2], -1)


def _complete(
    model: Model, data: Data, index: int, pair: Pair, rng: np.random.Generator, ridge: float | None
) -> Array:
    """Given the side ``index``, fit the other to the data, and return all parameters.

    Without a ``ridge`` the fit is rough, and leaves the slices unweighted.
    """
    other, slices = 1 - index, data.slices if index == 0 else data.slices.swapaxes(2, 3)
    side = model.sides[other].span
    x = model.sides[index].synthesize(pair.columns())
    x = x if data.weights is None else x * data.weights[:, None, None]
    weight = ops.abs2(x).sum(2)[:, :, None]
    gain = (weight.mean(-1)[..., None] + ops.tiny(x)) ** -0.5
    weight, pair = weight * gain**2, Pair(pair.H, pair.G * gain[..., 0])
    matched = (slices * (x.conj() * gain)[:, :, :, None]).sum(2)
    if ridge is not None and _is_small(model):
        fit = regression(model, data, other, weight[:, :, 0], ridge)
        if model.terms.phases:
            energy = (ops.abs2(matched) / (weight + ops.tiny(x))).sum(2).sum(1)
            back = _least_misfit(fit.explained(matched).sum(1), energy, rng)
            matched = matched * unit_modulus(back)[:, None, None]
        fitted = fit.factors(matched)
    else:
        fibres = matched * (1 / (weight + _FADE / 2))
        if model.terms.phases:
            back = _gains_into_span(side.project, fibres.reshape(len(x), 1, -1, model.K), rng)
            fibres = fibres * unit_modulus(back)[:, None]
        fitted = factorize(side.regress(fibres), side.rank)
    return model.pack(pair, fitted) if index == 0 else model.pack(fitted, pair)


def one_sided_start(
    model: Model, index: int, jitter: float, data: Data, rng: np.random.Generator
) -> Array:
    """Find the side ``index`` from its directions alone, which no phase of a block changes.

    ``jitter`` is the spread of random log-weights on the slices, which makes starts differ.
    """
    *both, sigma = _directions(data.slices, rng)
    u, side = both[index], model.sides[index].span
    if _is_small(model):
        random = random_like(rng, (model.L, model.K), sigma)
        weights = sigma[:, :, 0] ** 2 * tl.exp(jitter * random)
        fit, weighted = regression(model, data, index, weights), u * weights[:, :, None]
        c = _least_misfit(fit.explained(weighted), weights, rng)
        pair = fit.factors(weighted * c[:, :, None])
    else:
        whitener, _ = _whitener(u @ adjoint(u), _WHITENING)
        c = _gains_into_span(side.project, whitener @ u, rng)
        pair = factorize(side.regress(u * unit(c, 2)[0][:, :, None]), side.rank)
    if model.K <= _SHORT or model.terms.phases:
        return _complete(model, data, index, pair, rng, t.START_RIDGE)
    # The other side's large products need no more digits than its ridge leaves.
    data, pair = tree_map(ops.to_single, (data._replace(spare=None), pair))
    theta = _complete(model.in_single(), data, index, pair, rng, t.START_RIDGE)
    return ops.cast(theta, u.dtype)


def _power_iteration(model: Model, u: Array, v: Array, c: Array, steps: int) -> Array:
    """Return the (B, L, 1, K) coefficients that survive projection on both spans."""
    first, second = (side.span for side in model.sides)
    u_conj, v_conj = u.conj(), v.conj()
    if model.K <= _SHORT:
        one, two = u.swapaxes(-1, -2) @ u_conj, v_conj.swapaxes(-1, -2) @ v
        one *= first.projector
        two *= second.projector.conj()
    previous = ops.zeros_like(c)
    for step in range(steps):
        if model.K > _SHORT:
            x = (u_conj * first.project(u * c)).sum(2)[:, :, None]
            y = (v_conj * second.project(v * x.conj())).sum(2).conj()[:, :, None]
        else:
            y = c @ one @ two
        if step % 4 == 0:  # Keep the leading eigenvalue near one, and so the iterate's size.
            growth = squared_norm(c, 1) / ops.at_least(squared_norm(y, 1), ops.tiny(y))
            gain = ops.cast(expand(growth**0.5, 1), y.dtype)
        c, previous = y * gain - _MOMENTUM * previous, c
    return unit(c, 3)[0]


def _divide(sigma: Array, conjugates: Array, fibres: Array) -> Array:
    """Return the (B, L, 1, K) coefficients that the other side needs, given these fibres."""
    energy = ops.abs2(fibres).sum(2)
    energy += _FADE / energy.shape[-1] * energy.sum(-1)[..., None] + ops.tiny(energy)
    return ((conjugates * fibres).sum(2).conj() * (sigma[:, :, 0] / energy))[:, :, None]


def two_sided_start(
    model: Model, recipe: StartRecipe, data: Data, rng: np.random.Generator
) -> Array:
    """Project on each span in turn, at O(K N L (I + J)) a step. It needs K well above N."""
    first, second = (side.span for side in model.sides)
    u, v, sigma = _directions(data.slices, rng)
    if recipe.whitening:
        u, length, colour = _whiten(u, sigma, recipe.whitening)
        v, other, _ = _whiten(v, sigma, recipe.whitening)
        sigma = length * other / (sigma + ops.tiny(u))
    u_conj, v_conj = u.conj(), v.conj()
    c = _power_iteration(model, u, v, random_like(rng, (1, model.L, 1, model.K), u), recipe.linear)
    for _ in range(recipe.weighted):
        b = second.project(v * _divide(sigma, u_conj, first.project(u * c)))
        c = _divide(sigma, v_conj, b)
    H, G = factorize(first.regress(u * unit(c, 3)[0]), first.rank)
    pair = Pair(colour @ H if recipe.whitening else H, G)
    return _complete(model, data, 0, pair, rng, t.START_RIDGE if recipe.whitening else None)


def random_start(model: Model, data: Data, rng: np.random.Generator) -> Array:
    """Return random parameters whose first fibres have the data's covariance."""
    u, _, sigma = _directions(data.slices, rng)
    rank, count = model.sides[0].rank, u.shape[0]
    H = data.known[0]
    if H is None:
        H = _whiten(u, sigma, _WHITENING)[2] @ random_like(rng, (model.I, rank), u)
    pair = Pair(H, ops.broadcast_to(random_like(rng, (model.L, rank), u), (count, model.L, rank)))
    if model.terms.offset:  # An offset is the direction that the slices of one l have in common.
        common = ops.eigh(u @ adjoint(u))[1][..., -1].swapaxes(1, 2)
        pair = pair.with_offset(common * expand(squared_norm(H, 2) ** 0.5, 2))
    return _complete(model, data, 0, pair, rng, t.START_RIDGE)


def anchored_start(model: Model, index: int, data: Data, rng: np.random.Generator) -> Array:
    """Solve the side ``index`` on the blocks in which the other side's fibre stays the same.

    There all slices of one ``l`` share that fibre, which is their leading singular vector.
    Without noise this is exact for any factors, unless that fibre vanishes.
    """
    assert model.anchored_blocks is not None
    group = ops.cast(model.anchored_blocks[index], data.noise_energy.dtype)
    slices = (data.slices if index == 1 else data.slices.swapaxes(2, 3)) * group
    shared = ops.eigh(gram(flatten(slices, 2)))[1][..., -1]
    fibres = (slices * expand(shared.conj(), 2)).sum(2)
    weights = (group * data.used)[:, None]
    if model.is_fixed[index]:
        weights = ops.broadcast_to(weights, (len(slices), model.L, model.K))
    ridge = t.exact_ridge(weights)
    pair = regression(model, data, index, weights, ridge).factors(fibres)
    return _complete(model, data, index, pair, rng, ridge)
