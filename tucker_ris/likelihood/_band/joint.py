"""The band's fit: Gauss-Newton steps on the delay coefficients of every factor.

The unknowns of a link are one vector: coefficients whose prior has unit variance, the
logarithm of a free gain for each subcarrier and ``l``, and then any phases of the blocks.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, generator, ops, random_like
from ...inference import Band
from ...tenalg import (
    Trial,
    adjoint,
    choose,
    conjugate_gradients,
    descend,
    flatten,
    promised_drop,
    repeated,
    start_descent,
    take,
    tree_map,
)
from .. import _thresholds as t
from .._model.blocks import Pair
from .._model.cost import Point, Site, evaluate
from .._model.counts import counts_of
from .._model.covariance import noise_score
from .._model.fisher import Fisher
from .._model.model import Data, Model
from .phases import evaluate_turned, from_phases, noise_scores, to_phases
from .subcarriers import along_gains, best_gains, by_link, merged, on_each, with_gains

_WIDENING = 3  # Of the learned profiles. A prior that is too wide costs far less than a narrow one.
_NEGLIGIBLE = 1e-4  # Of the white part: a direction with less power gets no coefficient.
# Two steps usually do, as the start is near the optimum. `tol` counts the single fits' unknowns.
_EFFORT = t.Effort(steps=8, tol=0.01, inner_max=20, blocks=False)
_SAMPLE_STEPS, _SAMPLE_RESIDUAL = 40, 1e-3  # The error bar is then within a few tenths of a dB.
_AT_ONCE = 64  # Subcarriers whose information is applied together. More would leave the cache.


def _matrices(model: Model, theta: Array) -> list[Array]:
    """Return H, G and any D of each side, as (B, F, entries)."""
    found = []
    for (H, G), side in zip(model.unpack(merged(theta)), model.sides, strict=True):
        found += [H[..., : side.rank], G[..., : side.rank]]
        if model.terms.offset:
            found.append(H[..., side.rank :])
    return [x.reshape(*theta.shape[:2], -1) for x in found]


class Prior(NamedTuple):
    """For each matrix of the model, the (B, F, r) map from its coefficients to its values.

    A link that needs fewer than r coefficients has columns of zeros.
    """

    roots: tuple[Array, ...]

    def synthesize(self, model: Model, unknowns: Array, *, change: bool = False) -> Array:
        """Return the (B, F, size) smooth parameters, or a change of them."""
        roots, used = iter(self.roots), 0

        def next_matrix(*shape: int) -> Array:
            nonlocal used
            root = ops.cast(next(roots), unknowns.dtype)
            B, _, r = root.shape
            start, used = used, used + r * shape[0] * shape[1]
            return (root @ unknowns[:, start:used].reshape(B, r, -1)).reshape(-1, *shape)

        pairs = []
        for rows, side in zip(model.family.rows, model.sides, strict=True):
            pair = Pair(next_matrix(rows, side.rank), next_matrix(model.L, side.rank))
            if model.terms.offset:
                pair = pair.with_offset(next_matrix(rows, model.L))
                if change:  # The offset's part of G stays an identity.
                    pair.G[..., side.rank :] = 0
            pairs.append(pair)
        return by_link(model.pack(*pairs), len(unknowns))

    def analyze(self, model: Model, theta: Array, *, squared: bool = False) -> Array:
        """Apply the adjoint of :meth:`synthesize`, or of its entries' squared moduli."""
        roots = (ops.cast(ops.abs2(x) if squared else x, theta.dtype) for x in self.roots)
        parts = zip(roots, _matrices(model, theta), strict=True)
        return tl.concatenate([flatten(adjoint(root) @ x, 2) for root, x in parts], axis=-1)


def _learn_prior(model: Model, band: Band, theta: Array) -> tuple[Prior, Array]:
    """Return the prior that aligned (B, F, size) fits show, and their likeliest coefficients."""
    roots, coefficients = [], []
    for x in _matrices(model, theta):
        profile = band.learn(x)
        white = profile.white[:, None]
        needed = profile.values > _NEGLIGIBLE * white
        needed[:, -1] = True  # The values ascend.
        count = int(needed.sum(-1).max())
        values = tl.where(needed, _WIDENING * profile.values, 0.0)[:, -count:]
        roots.append(profile.basis[..., -count:] * values[:, None] ** 0.5)
        coefficients.append(flatten(adjoint(roots[-1]) @ x / (values + white)[..., None], 2))
    return Prior(tuple(roots)), tl.concatenate(coefficients, axis=-1)


class BandPoint(NamedTuple):
    """The unknowns of each link, and how the data fit there."""

    coefficients: Array
    gains: Array  # (B, F, L)
    point: Point  # Of each subcarrier.
    cost: Array  # (B,) with the prior's
    phases: Array | None = None  # (B, K) that the data still hold, if the model has them
    phase_slope: Array | None = None


def _parts(B: int, F: int) -> Iterator[slice]:
    """Cut the B F subcarriers into runs: of several whole links, or within one link."""
    n_links = max(_AT_ONCE // F, 1)
    for first in range(0, B, n_links):
        last = min(first + n_links, B) - 1
        for start in range(0, F, _AT_ONCE):
            yield slice(first * F + start, last * F + min(start + _AT_ONCE, F))


class Information:
    """That of a link's unknowns, as an operator."""

    def __init__(self, model: Model, prior: Prior, where: BandPoint) -> None:
        site = merged(where.point.site)
        if float(site.sigma2.min()) > t.SINGLE_PRECISION_NOISE:
            model, site = model.in_single(), tree_map(ops.to_single, site)
        self.prior, self.model, self.theta = prior, model, site.theta
        self.B, self.F = where.gains.shape[:2]
        self.n_coefficients, self.has_phases = where.coefficients.shape[1], where.phases is not None
        self.of_gains = slice(self.n_coefficients, self.n_coefficients + self.F * model.L)
        self.gains = ops.cast(where.gains, site.a.dtype)
        # The entries of theta that a gain multiplies, with zeros for the others.
        self._gained = self.theta - with_gains(model, self.theta, ops.zeros_like(self.gains))
        self.parts = list(_parts(self.B, self.F))
        sites = [take(site, part) for part in self.parts]
        self.fishers = [Fisher(model, x, counts_of(model, x.weights).columns) for x in sites]
        self.diagonal = self._diagonal()

    def _joined(self, parts: list[Array]) -> Array:
        return tl.concatenate(parts).reshape(self.B, self.F, -1)

    def _diagonal(self) -> Array:
        def of_gains(fisher: Fisher) -> Array:
            _, weight = fisher.fibre_weights
            return (weight * ops.abs2(fisher.site.b).sum(2)).sum(-1)

        diagonal = self._joined([fisher.diagonal for fisher in self.fishers])
        diagonal = with_gains(self.model, diagonal, ops.abs2(self.gains))
        by_coefficient = self.prior.analyze(self.model, diagonal, squared=True)
        by_gain = self._joined([of_gains(fisher) for fisher in self.fishers])
        parts = [by_coefficient, flatten(by_gain, 2)]
        if self.has_phases:
            parts.append(self._joined([x.phase_information for x in self.fishers]).sum(1))
        return tl.concatenate(parts, axis=-1)

    def tangent(self, change: Array) -> Array:
        """Return the change of each subcarrier's parameters."""
        smooth = self.prior.synthesize(self.model, change, change=True)
        by_gains = with_gains(self.model, self._gained, change[:, self.of_gains])
        return merged(with_gains(self.model, smooth, self.gains)) + by_gains

    def pull_back(self, slope: Array) -> Array:
        """Apply the adjoint of :meth:`tangent` to (B, F, size)."""
        smooth = self.prior.analyze(self.model, with_gains(self.model, slope, self.gains.conj()))
        by_gain = along_gains(self.model, self.theta, merged(slope))
        return tl.concatenate([smooth, by_gain.reshape(self.B, -1)], axis=-1)

    def gathered(self, slopes_of: Callable[[Fisher, slice], tuple[Array, ...]]) -> Array:
        """Pull back the slopes that a function gives for each run of subcarriers.

        They are that in the parameters, and then any in the phases.
        """
        found = [slopes_of(*pair) for pair in zip(self.fishers, self.parts, strict=True)]
        slope, *by_phase = (self._joined(list(parts)) for parts in zip(*found, strict=True))
        pooled = [ops.cast(x.sum(1), slope.dtype) for x in by_phase]
        return tl.concatenate([self.pull_back(slope), *pooled], axis=-1)

    def apply(self, change: Array) -> Array:
        """Multiply a change of the unknowns by the data's information."""
        moved = self.tangent(change)
        if not self.has_phases:
            return self.gathered(lambda fisher, part: (fisher.apply(moved[part]),))
        turned = repeated(change[:, self.of_gains.stop :].real, self.F)

        def slopes(fisher: Fisher, part: slice) -> tuple[Array, Array]:
            return (
                fisher.apply(moved[part]) + from_phases(fisher, turned[part]),
                to_phases(fisher, moved[part]) + fisher.phase_information * turned[part],
            )

        return self.gathered(slopes)

    def solve(self, rhs: Array, ridge: Array | float, reduction: float, steps: int) -> Array:
        """Solve with the information, the prior's and a ridge.

        A gain or a phase gets the prior of a coefficient too, which bounds its step in a fade.
        """
        load = ops.cast(ops.ones_like(self.diagonal) + ridge, self.diagonal.dtype)
        scale = 1 / (self.diagonal + load)
        found, _ = conjugate_gradients(
            lambda change: self.apply(change) + load * change,
            lambda r: scale * r,
            ops.cast(rhs, self.theta.dtype),
            reduction=reduction,
            n_iter_max=steps,
        )
        return ops.cast(found, rhs.dtype)


class _Given(NamedTuple):
    data: Data
    prior: Prior


def _evaluate(
    model: Model,
    given: _Given,
    coefficients: Array,
    gains: Array,
    phases: Array | None,
    earlier: Site | None = None,
) -> BandPoint:
    theta = with_gains(model, given.prior.synthesize(model, coefficients), gains)
    if phases is None:
        point, slope = on_each(model, partial(evaluate, model), given.data, theta, earlier), None
    else:
        each = ops.broadcast_to(phases[:, None], given.data.noise_energy.shape)
        point, slopes = on_each(
            model, partial(evaluate_turned, model), given.data, theta, earlier, each
        )
        slope = slopes.sum(1)
    cost = point.cost.sum(-1) + ops.energy(coefficients)
    return BandPoint(coefficients, gains, point, cost, phases, slope)


def _try_step(model: Model, given: _Given, here: BandPoint, damping: Array) -> Trial[BandPoint]:
    information = Information(model, given.prior, here)
    n = information.n_coefficients
    slope = information.pull_back(ops.cast(here.point.gradient, information.theta.dtype))
    slope = ops.cast(slope, here.gains.dtype)
    slope[:, :n] -= here.coefficients  # The prior's part.
    if here.phase_slope is not None:
        slope = tl.concatenate([slope, ops.to_complex(here.phase_slope)], axis=-1)
    ridge = damping[:, None] * information.diagonal
    step = information.solve(slope, ridge, _EFFORT.residual, _EFFORT.inner_max)
    gains = here.gains * tl.exp(step[:, information.of_gains].reshape(here.gains.shape))
    phases = (
        None if here.phases is None else here.phases + step[:, information.of_gains.stop :].real
    )
    end = _evaluate(model, given, here.coefficients + step[:, :n], gains, phases, here.point.site)
    promised = promised_drop(step, slope, ridge)
    negligible = promised < _EFFORT.tol * model.n_unknowns * information.F
    # Such a step can still go far along the scales, where the model bends, and so raise the cost.
    return Trial(choose(negligible & ~(end.cost < here.cost), here, end), promised, negligible)


def _draw_error(information: Information) -> tuple[Array, Array]:
    """Return a (B, F, size) draw of the fit's error, and the degrees of freedom that it took up.

    Noise from the likelihood and from the prior, solved for, is a draw from the posterior. Every
    link gets the same random numbers, so that its error bar does not depend on its batch.
    """
    model, prior, B, F = information.model, information.prior, information.B, information.F

    def of_subcarriers(fisher: Fisher, part: slice) -> tuple[Array, ...]:
        rng, count = generator(part.start % F, "sampled errors"), min(F, part.stop - part.start)
        if information.has_phases:
            return noise_scores(fisher, rng, count)
        return (noise_score(fisher, rng, count),)

    # The prior's noise is drawn along the band, since the coefficients differ between batches.
    rng, like = generator(0, "probe"), information.theta
    white = ops.broadcast_to(random_like(rng, (F, model.size), like), (B, F, model.size))
    lengths = prior.analyze(model, ops.ones_like(white.real), squared=True) ** 0.5
    of_coefficients = prior.analyze(model, white) / (lengths + ops.tiny(lengths))
    of_gains = ops.broadcast_to(random_like(rng, (F * model.L,), like), (B, F * model.L))
    of_prior = tl.concatenate([of_coefficients, of_gains], axis=-1)
    if information.has_phases:
        real = ops.to_complex(
            ops.broadcast_to(random_like(rng, (model.K,), like).real, (B, model.K))
        )
        of_prior = tl.concatenate([of_prior, real], axis=-1)

    of_data = information.gathered(of_subcarriers)
    draw = information.solve(of_data + of_prior, 0.0, _SAMPLE_RESIDUAL, _SAMPLE_STEPS)
    return by_link(information.tangent(draw), B), ops.vecdot(of_data, draw).real


class Joint(NamedTuple):
    """The fit of a band under its delay profiles."""

    point: Point  # Of each subcarrier.
    error: Array  # (B, F, size) one seeded draw of the parameters' error
    unknowns: Array  # (B,) the degrees of freedom that the fit took up
    n_iter: Array
    turn: Array  # (B, K) exp(j phase) that the data still held


def fit_jointly(model: Model, band: Band, data: Data, smooth: Array, has_phases: bool) -> Joint:
    """Learn the profiles from aligned (B, F, size) fits, hold them, and fit the band under them.

    The model has no phases. If the band has, the data are already nearly free of them.
    """
    prior, coefficients = _learn_prior(model, band, smooth)
    gains = on_each(model, partial(best_gains, model), data, prior.synthesize(model, coefficients))
    given = _Given(data, prior)
    none = ops.zeros_like(data.noise_energy[:, 0])
    start = start_descent(
        _evaluate(model, given, coefficients, gains, none if has_phases else None)
    )
    run = descend(partial(_try_step, model), given, start, n_iter_max=_EFFORT.steps)
    end = run.state.point
    error, unknowns = tree_map(ops.to_double, _draw_error(Information(model, prior, end)))
    turn = tl.exp(1j * (none if end.phases is None else end.phases))
    return Joint(end.point, error, unknowns, run.n_iter, turn)
