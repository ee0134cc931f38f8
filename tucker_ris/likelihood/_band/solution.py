"""The order of a band's fit, and its verdict.

1. A few strong subcarriers get the whole search, which chooses the terms and finds corrupt blocks.
2. Every other subcarrier gets one start, or on a hard problem its neighbour's fit. A term that
   only the whole band shows is added, and the blocks' phases are pooled and removed.
3. The band is fitted under its delay profiles. That fit stays if it predicts the data better than
   the single fits do, by Akaike's criterion. Otherwise each subcarrier gets the whole search.
4. The band is believed if every subcarrier that is heard passes the tests of its residual, its
   error bar is under ``LARGEST_ERROR_BAR``, and its optimum was confirmed: by the rule on one
   subcarrier, or by ``VOTES`` subcarriers that came to it from starts of their own.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly as tl
from scipy.special import chdtri

from ..._status import Status
from ...backend import Array, from_host, ops, to_numpy
from ...inference import Band
from ...tenalg import expand, unit_modulus, update
from .. import _thresholds as t
from .._model.blocks import Terms
from .._model.cost import evaluate
from .._model.covariance import sampled_errors
from .._model.model import Data, Model
from .._model.rank import flaw_of
from .._model.uncertainty import visible
from .._search.search import Search, find_optimum
from .._search.terms import by_terms
from .._verdict.diagnosis import Verdict, diagnose
from .gauge import align
from .joint import fit_jointly
from .probes import Probes, is_believed, probe
from .singles import (
    Single,
    common_phases,
    filled,
    from_neighbours,
    from_own_starts,
    refitted,
    term_scores,
    unfitted,
)
from .subcarriers import by_link, merged, on_each, with_gains

_LEEWAY = 2  # The joint fit leaves the noise that the single fits took up, and a little bias.
_TRUSTED = 3  # A single fit with more error than so many median ones counts less in the alignment.


class Fitted(NamedTuple):
    theta: Array  # (B, F, size)
    error: Array  # (B, F, size) one seeded draw of its error
    status: Array
    n_iter: Array
    n_starts: Array


class BandSolution(NamedTuple):
    """Each link's fit, laid out as in the widest model."""

    fitted: Fitted
    verdict: Verdict  # Of each subcarrier.
    error_bar: Array
    terms: tuple[Array, Array]
    phases: Array
    corrupt: Array


def _turned(data: Data, turn: Array) -> Data:
    """Remove (B, K) phases. The spare columns hold noise, which has none."""
    if bool((turn == 1).all()):
        return data
    return data._replace(slices=data.slices * turn.conj().reshape(len(turn), 1, 1, 1, 1, -1))


def _relaid(theta: Array, source: Model, layout: Model) -> Array:
    return by_link(layout.adopt(merged(theta), source), len(theta))


def _is_faded(status: Array) -> Array:
    return (status == int(Status.WEAK_SIGNAL)) | (status == int(Status.NO_SIGNAL))


def _limit(count: Array) -> Array:
    """Return the nats that so many needless complex unknowns rarely gain."""
    return from_host(chdtri(np.maximum(2 * to_numpy(count), 1), t.TERM_FALSE_ALARM) / 2, count)


class _Fitter:
    """The steps of one search. Between them, parameters are laid out as in ``widest``."""

    def __init__(self, search: Search, band: Band) -> None:
        self.search, self.band, self.widest = search, band, search.candidates().widest

    def _wide(self, model: Model, fits: Single) -> Single:
        return fits._replace(theta=_relaid(fits.theta, model, self.widest))

    def _own(self, model: Model, fits: Single) -> Single:
        return fits._replace(theta=_relaid(fits.theta, self.widest, model))

    def singles(self, model: Model, part: tuple[Data, Probes]) -> tuple[Single, Array, Array]:
        """Return the single fits, how many had starts of their own, and which terms they lack."""
        data, probes = part
        own_starts = partial(from_own_starts, self.search, model)
        fits = update(~probes.hard, own_starts, data, unfitted(model, data))
        guess = _relaid(probes.theta, self.widest, model)
        fits = refitted(self.search, model, data, fits, guess, probes.searched & ~fits.good)
        own = fits.good.sum(-1)
        fits = from_neighbours(self.search, model, self.band, data, fits)
        # In a band that is weak throughout, no fit stands out from the noise by itself.
        faint = 2 * fits.weak.sum(-1) > self.band.size
        fits = fits._replace(
            theta=tl.where(expand(fits.explained > 0, 1), fits.theta, guess),
            good=fits.good | (fits.weak & faint[:, None]),
        )
        count = ops.at_least(ops.cast(fits.good.sum(-1), fits.cost.dtype), 1.0)
        unknowns = count * model.L * (model.I + model.J), 0 * count + model.K / 2
        lacks = (
            x > _limit(n) for x, n in zip(term_scores(model, data, fits), unknowns, strict=True)
        )
        return self._wide(model, fits), own, tl.stack(list(lacks), axis=-1)

    def with_terms(self, model: Model, part: tuple[Data, Single]) -> Single:
        data, fits = part[0], self._own(model, part[1])
        return self._wide(model, refitted(self.search, model, data, fits, fits.theta, fits.good))

    def without_phases(self, model: Model, part: tuple[Data, Single]) -> tuple[Single, Array]:
        data, fits = part[0], self._own(model, part[1])
        if not model.terms.phases:
            return part[1], 0 * fits.turn[:, 0] + 1
        turn, theta = common_phases(model, data, fits)
        plain = model.with_terms(model.terms._replace(phases=False))
        fits = refitted(self.search, plain, _turned(data, turn), fits, theta, fits.good)
        return self._wide(model, fits), turn

    def _status(self, status: Array) -> tuple[Array, Array]:
        """Return a link's status from its subcarriers', and how many of those failed."""
        faded = _is_faded(status)
        counted = status * (~faded | ((~faded).sum(-1) == 0)[:, None])
        return ops.amax(counted), (counted != 0).sum(-1)

    def _jointly(self, model: Model, part: tuple[Data, Single]) -> tuple[Fitted, Array]:
        """Return the joint fit, and where it stays."""
        data, fits = part
        typical = tl.sort(fits.explained, -1)[:, self.band.size // 2, None]
        trust = fits.good * ops.at_most(
            _TRUSTED * fits.explained / (typical + ops.tiny(typical)), 1.0
        )
        joint = fit_jointly(
            model, self.band, data, align(model, self.band, filled(self.band, fits), trust)[1]
        )
        leeway = partial(diagnose, model, leeway=_LEEWAY)
        verdict = on_each(model, leeway, data, joint.point, ops.isfinite(joint.point.cost))
        status, failed = self._status(verdict.status)
        lost = tl.where(fits.good, joint.point.cost - fits.cost, 0.0).sum(-1)
        saved = (model.n_unknowns - joint.unknowns / self.band.size) * fits.good.sum(-1)
        stays = (lost < 2 * saved) & (failed <= t.MOST_OUTLIERS * self.band.size)
        return Fitted(joint.point.site.theta, joint.error, status, joint.n_iter, 0 * status), stays

    def _alone(self, model: Model, data: Data) -> Fitted:
        search = self.search._replace(model=model, optional=Terms())

        def solve(data: Data) -> tuple[Array, ...]:
            fit = find_optimum(search, data)[1]
            theta = ops.where_finite(fit.optimum.site.theta)
            return theta, fit.judgement.verdict.status, fit.optimum.n_iter, fit.n_starts

        def draw(data: Data, theta: Array) -> Array:
            site = evaluate(model, data, theta, last=True).site
            return sampled_errors(model, site, 1)[0][:, 0]

        theta, status, n_iter, n_starts = on_each(model, solve, data)
        aligned = align(model, self.band, theta, ops.cast(status == 0, data.stated.dtype))[0]
        theta = with_gains(model, *aligned)
        error = on_each(model, draw, data, theta)
        return Fitted(theta, error, self._status(status)[0], n_iter.sum(-1), n_starts.sum(-1))

    def finish(
        self, model: Model, part: tuple[Data, Single, Array, Array]
    ) -> tuple[Fitted, Verdict, Array]:
        """Fit and judge the band, whose phases were removed. The last two are from the probes."""
        data, fits, cause, confirmed = part[0], self._own(model, part[1]), *part[2:]
        some, none = fits.good.sum(-1) > 0, 0 * cause
        found = Fitted(
            fits.theta,
            fits.theta,
            tl.where(cause == 0, int(Status.POOR_FIT), cause),
            none,
            none,
        )
        noisy = some & ((fits.good & ~fits.exact).sum(-1) > 0) & (self.band.size > 1)
        found, joint = update(
            noisy, partial(self._jointly, model), (data, fits), (found, some & False)
        )
        theta, error, status, n_iter, n_starts = update(
            some & ~joint, partial(self._alone, model), data, found
        )

        def judged(data: Data, theta: Array, error: Array) -> tuple[Verdict, Array]:
            point = evaluate(model, data, theta, last=True)
            verdict = diagnose(model, data, point, ops.isfinite(point.cost), _LEEWAY)
            heard = ops.cast(verdict.heard, point.cost.dtype)
            return verdict, visible(
                model, theta, error, heard / (heard.mean(-1)[:, None] + ops.tiny(heard))
            )

        verdict, spread = on_each(model, judged, data, theta, error)
        weight = ops.where_finite(verdict.explained.sum(-1))
        # On the scale of one subcarrier's error bar, which is a mean over the four factors.
        bar = ops.where_finite(weight * spread).sum(-1) / (4 * weight.sum(-1))
        bar = tl.where(some, bar, math.inf)
        for code, where in (
            (Status.UNDETERMINED, ~(bar < t.LARGEST_ERROR_BAR)),
            (Status.UNVERIFIABLE, joint & ~confirmed),
        ):
            status = tl.where((status == 0) & where, int(code), status)
        theta = _relaid(theta, model, self.widest)
        error = _relaid(error, model, self.widest)
        n_iter = n_iter + fits.n_iter.sum(-1)
        return Fitted(theta, error, status, n_iter, n_starts), verdict, bar


def fit_band(search: Search, band: Band, data: Data, strength: Array) -> tuple[Model, BandSolution]:
    """Return each link's judged fit, and the model that lays it out.

    ``data`` has the axes (B, F), in double precision, and ``strength`` is each subcarrier's rms
    value over the link's largest.
    """
    steps, base = _Fitter(search, band), search.model
    with ops.quiet():
        probes = probe(search, steps.widest, band, data, strength)
        if bool(probes.corrupt.any()):
            lost = ops.broadcast_to(probes.corrupt[:, None], data.noise_energy.shape)
            data = by_link(merged(data).without(merged(lost)), len(lost))
        data = _turned(data, probes.turn)
        fits, own, lacks = by_terms(base, probes.terms, steps.singles, (data, probes))
        offset, phases = (probes.terms[n] | (lacks[:, n] & steps.widest.terms[n]) for n in range(2))
        fits = update(
            (offset != probes.terms[0]) | (phases != probes.terms[1]),
            lambda x: by_terms(base, x[0], steps.with_terms, x[1]),
            ((offset, phases), (data, fits)),
            fits,
        )
        fits, turn = by_terms(base, (offset, phases), steps.without_phases, (data, fits))
        confirmed = is_believed(probes.status) | (own >= t.VOTES)
        rest = _turned(data, turn), fits, probes.status, confirmed
        found, verdict, bar = by_terms(base, (offset, phases & False), steps.finish, rest)
        flaw = by_terms(
            base, (offset, phases), lambda model, x: x + int(flaw_of(model) or 0), 0 * own
        )

    status = tl.where(flaw != 0, flaw, found.status)
    # A subcarrier in a fade has the others' noise. One with far more is jammed, and unknown.
    noise = ops.where_finite(verdict.sigma2) * strength**2
    loud = noise > t.STATED_SLACK * tl.sort(noise, -1)[:, band.size // 2, None]
    for code, where in (
        (Status.MODEL_MISMATCH, (loud & _is_faded(verdict.status)).sum(-1) > 0),
        (Status.CORRUPT_BLOCKS, probes.corrupt.sum(-1) > 0),
        (Status.OMITTED_OFFSET, lacks[:, 0] & ~offset),
        (Status.OMITTED_PHASES, lacks[:, 1] & ~phases),
    ):
        status = tl.where((status == 0) & where, int(code), status)
    # The phases count from the first block that is used.
    used = 0 * turn.real + 1 if data.weights is None else data.weights[:, 0]
    turn = turn * probes.turn
    first = unit_modulus((turn * used * (tl.cumsum(used, 1) == 1)).sum(-1))
    gains = expand(first, 2) + 0 * verdict.nu
    theta, error = (with_gains(steps.widest, x, gains) for x in found[:2])
    fitted = Fitted(theta, error, status, found.n_iter, found.n_starts + probes.n_starts)
    angles = ops.angle(turn * first.conj()[:, None]) * used
    return steps.widest, BandSolution(
        fitted, verdict, bar, (offset, phases), angles, probes.corrupt
    )
