"""The band's fit: Gauss-Newton steps on the delay coefficients of every factor.

The unknowns of a link are one vector: coefficients whose prior has unit variance, and then the
logarithm of a free gain for each subcarrier and ``l``.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, generator, ops, random_like
from ...inference import Band
from ...tenalg import adjoint, choose, conjugate_gradients, flatten, take, tree_map
from .. import _thresholds as t
from .._model.blocks import Pair
from .._model.cost import Point, evaluate
from .._model.counts import counts_of
from .._model.covariance import noise_score
from .._model.fisher import Fisher
from .._model.model import Data, Model
from .._search.step import next_damping
from .subcarriers import along_gains, best_gains, merged, on_each, with_gains

_WIDENING = 3  # Of the learned profiles. A prior that is too wide costs far less than a narrow one.
_NEGLIGIBLE = 1e-4  # Of the white part: a direction with less power gets no coefficient.
# Two steps usually do, as the start is near the optimum. `tol` counts the single fits' unknowns.
_EFFORT = t.Effort(steps=8, tol=0.01, inner_max=20, blocks=False)
_SAMPLE_STEPS, _SAMPLE_RESIDUAL = 40, 1e-3  # The error bar is then within a few tenths of a dB.
_AT_ONCE = 64  # Subcarriers whose information is applied together. More would leave the cache.


class Prior:
    """For each matrix of the model, the map from its coefficients to its values on the band."""

    def __init__(self, model: Model, band: Band, theta: Array) -> None:
        self.model, (self.B, self.F) = model, theta.shape[:2]
        self.roots, self.start = [], []
        for x in self.matrices(theta):
            profile = band.learn(x)
            count = max(
                int((profile.values > _NEGLIGIBLE * profile.white[:, None]).sum(-1).max()), 1
            )
            basis, values = (
                profile.basis[..., -count:],
                _WIDENING * profile.values[:, None, -count:],
            )
            self.roots.append(basis * values**0.5)
            shrunk = values**0.5 / (values + profile.white[:, None, None])
            self.start.append(flatten(adjoint(basis * shrunk) @ x, 2))

    def matrices(self, theta: Array) -> list[Array]:
        """Return H, G and any D of each side, as (B, F, entries)."""
        found = []
        for (H, G), side in zip(self.model.unpack(merged(theta)), self.model.sides, strict=True):
            found += [H[..., : side.rank], G[..., : side.rank]] + [H[..., side.rank :]] * bool(
                side.n_ones
            )
        return [x.reshape(self.B, self.F, -1) for x in found]

    def synthesize(self, unknowns: Array, *, change: bool = False) -> Array:
        """Return the (B, F, size) smooth parameters, or a change of them."""
        model, parts, at = self.model, [], 0
        for root, start in zip(self.roots, self.start, strict=True):
            coefficients = unknowns[:, at : at + start.shape[1]].reshape(self.B, root.shape[2], -1)
            parts.append(merged(ops.cast(root, unknowns.dtype) @ coefficients))
            at += start.shape[1]
        pairs = []
        for rows in model.family.rows:
            H, G = (parts.pop(0).reshape(self.B * self.F, n, -1) for n in (rows, model.L))
            pair = Pair(H, G)
            if model.terms.offset:
                pair = pair.with_offset(parts.pop(0).reshape(-1, rows, model.L))
                pair.G[..., G.shape[-1] :] *= not change  # These stay an identity.
            pairs.append(pair)
        return model.pack(*pairs).reshape(self.B, self.F, -1)

    def analyze(self, theta: Array, *, squared: bool = False) -> Array:
        """Apply the adjoint of :meth:`synthesize`, or of its entries' squared moduli."""
        roots = (ops.cast(ops.abs2(x) if squared else x, theta.dtype) for x in self.roots)
        parts = zip(roots, self.matrices(theta), strict=True)
        return tl.concatenate([flatten(adjoint(root) @ x, 2) for root, x in parts], axis=-1)


class State(NamedTuple):
    coefficients: Array
    gains: Array
    point: Point  # Of each subcarrier.
    cost: Array
    damping: Array


class Information:
    """That of a link's unknowns, the prior's included."""

    def __init__(self, prior: Prior, state: State) -> None:
        model, site = prior.model, merged(state.point.site)
        if float(site.sigma2.min()) > t.SINGLE_PRECISION_NOISE:
            model, site = model.in_single(), tree_map(ops.to_single, site)
        self.prior, self.model, self.count = prior, model, state.coefficients.shape[1]
        self.gains, self.theta = ops.cast(state.gains, site.a.dtype), site.theta
        self._gained = self.theta - with_gains(model, self.theta, 0 * self.gains)
        self.parts = [slice(at, at + _AT_ONCE) for at in range(0, len(site.a), _AT_ONCE)]
        sites = [take(site, part) for part in self.parts]
        self.fishers = [Fisher(model, x, counts_of(model, x.weights).columns) for x in sites]
        diagonal = self._joined([fisher.diagonal for fisher in self.fishers])
        by_gain = self._joined(
            [(x.fibre_weights[1] * ops.abs2(x.site.b).sum(2)).sum(-1) for x in self.fishers]
        )
        diagonal = prior.analyze(with_gains(model, diagonal, ops.abs2(self.gains)), squared=True)
        self.diagonal = tl.concatenate([diagonal, flatten(by_gain, 2)], axis=-1)

    def _joined(self, parts: list[Array]) -> Array:
        return tl.concatenate(parts).reshape(self.prior.B, self.prior.F, -1)

    def tangent(self, change: Array) -> Array:
        """Return the change of each subcarrier's parameters."""
        smooth = self.prior.synthesize(change, change=True)
        by_gains = with_gains(self.model, self._gained, change[:, self.count :])
        return merged(with_gains(self.model, smooth, self.gains)) + by_gains

    def pull_back(self, slope: Array) -> Array:
        """Apply the adjoint of :meth:`tangent` to (B, F, size)."""
        smooth = self.prior.analyze(with_gains(self.model, slope, self.gains.conj()))
        by_gain = along_gains(self.model, self.theta, merged(slope))
        return tl.concatenate([smooth, by_gain.reshape(len(smooth), -1)], axis=-1)

    def each(self, function: Callable[[Fisher, slice], Array]) -> Array:
        pairs = zip(self.fishers, self.parts, strict=True)
        return self.pull_back(self._joined([function(*pair) for pair in pairs]))

    def solve(self, rhs: Array, damping: Array, reduction: float, steps: int) -> Array:
        """A gain gets the prior of a coefficient too, which keeps its step bounded in a fade."""
        ridge = ops.cast(1 + damping[:, None] * self.diagonal, self.diagonal.dtype)

        def apply(change: Array) -> Array:
            moved = self.tangent(change)
            return self.each(lambda fisher, part: fisher.apply(moved[part])) + ridge * change

        scale = 1 / (self.diagonal + ridge)
        found, _ = conjugate_gradients(
            apply,
            lambda r: scale * r,
            ops.cast(rhs, self.theta.dtype),
            reduction=reduction,
            n_iter_max=steps,
        )
        return ops.cast(found, rhs.dtype)


def _state(prior: Prior, data: Data, coefficients: Array, gains: Array, old: State | None) -> State:
    theta = with_gains(prior.model, prior.synthesize(coefficients), gains)
    earlier = None if old is None else old.point.site
    point = on_each(prior.model, partial(evaluate, prior.model), data, theta, earlier)
    cost = point.cost.sum(-1) + ops.energy(coefficients)
    return State(coefficients, gains, point, cost, 0 * cost + t.FIRST_DAMPING)


def _step(prior: Prior, data: Data, state: State) -> tuple[State, Array]:
    information = Information(prior, state)
    gradient = ops.cast(
        information.pull_back(ops.cast(state.point.gradient, information.theta.dtype)),
        state.gains.dtype,
    )
    gradient[:, : information.count] -= state.coefficients
    step = information.solve(gradient, state.damping, _EFFORT.residual, _EFFORT.inner_max)
    promised = ops.vecdot(step, gradient).real
    gains = state.gains * tl.exp(step[:, information.count :].reshape(state.gains.shape))
    trial = _state(prior, data, state.coefficients + step[:, : information.count], gains, state)
    gain = (state.cost - trial.cost) / (promised + ops.tiny(step))
    damping = next_damping(state.damping, gain)
    small = ~(promised > _EFFORT.tol * prior.model.n_unknowns * prior.F)
    return choose(gain > 0, trial, state)._replace(damping=damping), small


class Joint(NamedTuple):
    point: Point
    error: Array  # (B, F, size) one seeded draw of the parameters' error
    unknowns: Array  # (B,) the degrees of freedom that the fit took up
    n_iter: Array


def fit_jointly(model: Model, band: Band, data: Data, smooth: Array) -> Joint:
    """Learn the profiles from aligned (B, F, size) fits, hold them, and fit the band under them."""
    prior = Prior(model, band, smooth)
    coefficients = tl.concatenate(prior.start, axis=-1)
    gains = on_each(model, partial(best_gains, model), data, prior.synthesize(coefficients))
    state = _state(prior, data, coefficients, gains, None)
    going, n_iter = state.cost < math.inf, ops.zeros(state.cost.shape, smooth, "int64")
    for _ in range(_EFFORT.steps):
        new, small = _step(prior, data, state)
        state, n_iter, going = choose(going, new, state), n_iter + going, going & ~small
        if not bool(going.any()):
            break

    # Noise from the likelihood and from the prior, solved for, is a draw from the posterior.
    information, rng = Information(prior, state), generator(0, "sampled errors")
    z = random_like(rng, information.diagonal.shape[1:], smooth)
    noise = information.each(lambda fisher, _: noise_score(fisher, rng, len(fisher.site.a)))
    draw = information.solve(noise + z, 0 * state.damping, _SAMPLE_RESIDUAL, _SAMPLE_STEPS)
    error = information.tangent(ops.cast(draw, information.theta.dtype)).reshape(smooth.shape)
    unknowns = ops.vecdot(ops.cast(noise, draw.dtype), draw).real
    return Joint(state.point, ops.cast(error, smooth.dtype), unknowns, n_iter)
