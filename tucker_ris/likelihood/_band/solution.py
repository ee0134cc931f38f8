"""The order of a band's fit, as the package's docstring tells it."""

import math
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ..._status import Status
from ...backend import Array, Derived, ops
from ...inference import VOTES, Band, gravest
from ...tenalg import apply_where, choose, expand
from .. import _thresholds as t
from .._model.blocks import Terms
from .._model.cost import evaluate
from .._model.covariance import sampled_errors
from .._model.model import Data, Model
from .._model.rank import flaw_of
from .._search.search import Search, find_optimum
from .._search.solution import from_first_block
from .._search.terms import by_terms
from .._verdict.diagnosis import Verdict
from .gauge import align
from .joint import fit_jointly
from .pooled import Lacking, common_phases, find_lacking, offset_in_disguise, phases_are_delays
from .probes import Probes, is_believed, probe
from .singles import Single, filled, fit_singly, refitted
from .subcarriers import by_link, laid_out, median, merged, on_each, with_gains
from .verdict import (
    band_status,
    diagnose_subcarrier,
    drifts_as_a_whole,
    failures,
    is_jammed,
    judge_band,
    misfits_as_a_whole,
)

_TRUSTED = 3  # A single fit with more error than so many median ones counts less in the alignment.


class BandFit(NamedTuple):
    """The parameters of each link's subcarriers."""

    theta: Array  # (B, F, size)
    error: Array  # (B, F, size) one seeded draw of its error
    status: Array
    n_iter: Array
    n_starts: Array
    turn: Array  # (B, K) exp(j phase) that it found in the data that it was given
    akaike: Array  # (B,) its cost, and two nats for each unknown


class BandSolution(NamedTuple):
    """Each link's fit, laid out as in the widest model, and how far to trust it."""

    fit: BandFit
    verdict: Verdict  # Of each subcarrier.
    error_bar: Array
    terms: Terms
    phases: Array
    corrupt: Array


class _Steadied(NamedTuple):
    """The single fits once the blocks' phases are out of the data."""

    fits: Single
    turn: Array  # (B, K) the phases that were removed
    delays: Array  # (B,) whether they turned along the band, as timing offsets make them


class _Finished(NamedTuple):
    fit: BandFit
    verdict: Verdict  # Of each subcarrier.
    error_bar: Array
    delays: Array  # As in _Steadied.


def _without_turn(data: Data, turn: Array) -> Data:
    """Remove (B, K) phases. The spare columns hold noise, which has none."""
    if bool((turn == 1).all()):
        return data
    return data._replace(slices=data.slices * turn.conj().reshape(len(turn), 1, 1, 1, 1, -1))


def _no_turn(data: Data) -> Array:
    return ops.ones(data.noise_energy[:, 0].shape, data.slices)


def _without_blocks(data: Data, blocks: Array) -> Data:
    """Leave (B, K) blocks out on every subcarrier."""
    if not bool(blocks.any()):
        return data
    lost = ops.broadcast_to(blocks[:, None], data.noise_energy.shape)
    return by_link(merged(data).without(merged(lost)), len(lost))


def _flaw(model: Model, like: Array) -> Array:
    return ops.full(like.shape, int(flaw_of(model) or Status.CONVERGED), like, "int64")


class _Steps:
    """The steps of one search, each for the links that have one model.

    Links differ in their terms. So between the steps, parameters are laid out as in ``widest``.
    """

    def __init__(self, search: Search, band: Band, clock: Array | None) -> None:
        self.search, self.band, self.widest = search, band, search.candidates().widest
        self.clock = clock

    def timed(self, data: Data) -> Data:
        """Return the data with their clock. Only the steps that look for motion pay for it."""
        if self.clock is None:
            return data
        return data._replace(clock=ops.broadcast_to(self.clock, data.noise_energy.shape))

    def singles(self, model: Model, data: Data, probes: Probes) -> tuple[Single, Lacking]:
        """Return the fit of each subcarrier alone, and the terms that they lack together."""
        guess = laid_out(probes.theta, model, self.widest)
        fits = fit_singly(self.search, model, self.band, data, guess, probes.searched, probes.hard)
        return fits.laid_out(self.widest, model), find_lacking(model, self.band, data, fits)

    def with_more_terms(self, model: Model, data: Data, fits: Single) -> tuple[Single, Lacking]:
        """Fit the good subcarriers again, in a model that has gained a term."""
        fits = fits.laid_out(model, self.widest)
        fits = refitted(self.search, model, data, fits, fits.theta, fits.good)
        return fits.laid_out(self.widest, model), find_lacking(model, self.band, data, fits)

    def with_common_phases(self, model: Model, data: Data, fits: Single) -> _Steadied:
        """Fit the good subcarriers again, under phases that they all share."""
        if not model.terms.phases:
            return _Steadied(fits, ops.ones_like(fits.turn[:, 0]), ops.zeros_like(fits.good[:, 0]))
        free = fits.laid_out(model, self.widest)
        turn, theta = common_phases(model, data, free)
        steady = model.with_terms(model.terms._replace(phases=False))
        data = _without_turn(data, turn)
        fits = refitted(self.search, steady, data, free, theta, free.good)
        mostly_lost = fits.good.sum(-1) < free.good.sum(-1) / 2
        long_delays = mostly_lost & phases_are_delays(self.band, data, free)
        short_delays = find_lacking(steady, self.band, data, fits).delays
        return _Steadied(fits.laid_out(self.widest, model), turn, short_delays | long_delays)

    def _jointly(
        self, model: Model, has_phases: bool, data: Data, fits: Single
    ) -> tuple[BandFit, Array]:
        """Return the fit under the delay profiles, and whether it is better than the singles."""
        typical = median(fits.explained)
        trust = ops.at_most(_TRUSTED * fits.explained / (typical + ops.tiny(typical)), 1.0)
        trust = tl.where(fits.good, trust, 0.0)
        smooth = align(model, self.band, filled(self.band, fits), trust).filled
        joint = fit_jointly(model, self.band, data, smooth, has_phases)
        data = _without_turn(data, joint.turn)
        verdict = on_each(model, partial(diagnose_subcarrier, model), data, joint.point)

        # Akaike's criterion: each unknown that is saved is worth two nats.
        lost = tl.where(fits.good, joint.point.cost - fits.cost, 0.0).sum(-1)
        saved = (model.n_unknowns - joint.unknowns / self.band.size) * fits.good.sum(-1)
        few_fail = failures(verdict).sum(-1) <= t.MOST_FAILED_SUBCARRIERS * self.band.size
        akaike = joint.point.cost.sum(-1) + 2 * joint.unknowns
        theta, no_starts = joint.point.site.theta, ops.zeros_like(joint.n_iter)
        found = BandFit(
            theta, joint.error, band_status(verdict), joint.n_iter, no_starts, joint.turn, akaike
        )
        return found, (lost < 2 * saved) & few_fail

    def _each_alone(self, model: Model, has_phases: bool, data: Data) -> BandFit:
        """Give every subcarrier the whole search, and only align their scales."""
        search = self.search._replace(model=model, optional=Terms())

        def solve(data: Data) -> tuple[Array, Verdict, Array, Array, Array]:
            _, fit = find_optimum(search, data)
            theta = ops.where_finite(fit.optimum.site.theta)
            return theta, fit.verdict, fit.optimum.n_iter, fit.n_starts, fit.optimum.cost

        def draw_error(data: Data, theta: Array) -> Derived:
            site = evaluate(model, data, theta, last=True).site
            error = sampled_errors(model, site, 1)[0][:, 0]
            if not has_phases:
                return error
            # With the same noise, its own phases would add this. Pooled ones have less error.
            free = model.with_terms(model.terms._replace(phases=True))
            return error + (sampled_errors(free, site, 1)[0][:, 0] - error) / self.band.size**0.5

        theta, verdict, n_iter, n_starts, cost = on_each(model, solve, data)
        trust = ops.cast(verdict.has(Status.CONVERGED), data.stated.dtype)
        aligned = align(model, self.band, theta, trust)
        theta = with_gains(model, aligned.theta, aligned.gains)
        error = on_each(model, draw_error, data, theta)
        akaike = (cost + 2 * model.n_unknowns).sum(-1)
        counts = n_iter.sum(-1), n_starts.sum(-1)
        return BandFit(theta, error, band_status(verdict), *counts, _no_turn(data), akaike)

    def whole_band(
        self, model: Model, data: Data, fits: Single, probes_status: Array
    ) -> tuple[BandFit, Verdict, Array]:
        """Fit a band whose pooled phases were removed. Return the fit, its verdicts and its bar."""
        has_phases, model = (
            bool(model.terms.phases),
            model.with_terms(model.terms._replace(phases=False)),
        )
        fits = fits.laid_out(model, self.widest)
        has_fits, zero = fits.good.any(-1), ops.zeros_like(probes_status)
        # A band with no good fit has failed, for the probes' reason if they have one.
        cause = gravest({Status.POOR_FIT: probes_status == int(Status.CONVERGED)}, probes_status)
        worst = ops.full(zero.shape, math.inf, fits.cost)
        found = BandFit(fits.theta, fits.theta, cause, zero, zero, _no_turn(data), worst)

        can_gain = (fits.good & ~fits.exact).any(-1) & (self.band.size > 1)
        jointly, unchanged = (
            partial(self._jointly, model, has_phases),
            (found, ops.zeros_like(has_fits)),
        )
        found, is_joint = apply_where(can_gain, jointly, data, fits, otherwise=unchanged)
        each_alone = partial(self._each_alone, model, has_phases)
        found = apply_where(has_fits & ~is_joint, each_alone, data, otherwise=found)

        data = _without_turn(data, found.turn)
        verdict, bar = judge_band(model, self.timed(data), found.theta, found.error)
        confirmed = is_believed(probes_status) | (fits.from_own_start.sum(-1) >= VOTES)
        doubts = {
            Status.POOR_FIT: has_fits & misfits_as_a_whole(model, data, verdict),
            Status.UNDETERMINED: has_fits & ~(bar < t.LARGEST_ERROR_BAR),
            Status.UNVERIFIABLE: is_joint & ~confirmed,
        }
        found = found._replace(
            theta=laid_out(found.theta, self.widest, model),
            error=laid_out(found.error, self.widest, model),
            status=gravest(doubts, found.status),
            n_iter=found.n_iter + fits.n_iter.sum(-1),
        )
        return found, verdict, tl.where(has_fits, bar, math.inf)

    def _finished(self, model: Model, data: Data, fits: Single, probes_status: Array) -> _Finished:
        fits, turn, delays = self.with_common_phases(model, data, fits)
        found, verdict, bar = self.whole_band(model, _without_turn(data, turn), fits, probes_status)
        return _Finished(found._replace(turn=found.turn * turn), verdict, bar, delays)

    def finish(self, model: Model, data: Data, fits: Single, probes_status: Array) -> _Finished:
        """Go from the single fits to the band's. If they are suspect, go from their rivals too."""
        found = self._finished(model, data, fits, probes_status)
        if not (model.terms.offset and model.terms.phases):
            return found

        def or_rival(
            data: Data, fits: Single, guess: Array, status: Array, own: _Finished
        ) -> _Finished:
            fits = refitted(self.search, model, data, fits, guess, fits.good)
            rival = self._finished(model, data, fits.laid_out(self.widest, model), status)
            return choose(rival.fit.akaike < own.fit.akaike, rival, own)

        free = fits.laid_out(model, self.widest)
        suspect, guess = offset_in_disguise(model, free)
        given = data, free, guess, probes_status, found
        return apply_where(suspect, or_rival, *given, otherwise=found)


def _fit_band(steps: _Steps, data: Data, strength: Array) -> BandSolution:
    base, widest = steps.search.model, steps.widest
    probes = probe(steps.search, widest, steps.band, steps.timed(data), strength)
    data = _without_turn(_without_blocks(data, probes.corrupt), probes.turn)

    fits, lacking = by_terms(base, probes.terms, steps.singles, data, probes)
    asked = lacking.terms
    terms = probes.terms.union(Terms(*(x & y for x, y in zip(asked, widest.terms, strict=True))))

    def with_more_terms(terms: Terms, data: Data, fits: Single) -> tuple[Single, Lacking]:
        return by_terms(base, terms, steps.with_more_terms, data, fits)

    gained, unchanged = ~terms.matches(probes.terms), (fits, lacking)
    fits, lacking = apply_where(gained, with_more_terms, terms, data, fits, otherwise=unchanged)
    found, verdict, bar, delays = by_terms(base, terms, steps.finish, data, fits, probes.status)
    flaw = by_terms(base, terms, _flaw, found.status)
    # A term that was asked for and not allowed would show as gains and delays too.
    has_all = terms.matches(terms.union(asked))
    findings = {
        Status.MOTION: probes.moves | drifts_as_a_whole(verdict),
        Status.MODEL_MISMATCH: is_jammed(verdict, strength),
        # Where all blocks differ in gain, those that differ most are not corrupt.
        Status.CORRUPT_BLOCKS: probes.corrupt.any(-1) & ~(has_all & lacking.gains),
        Status.OMITTED_OFFSET: asked.offset & ~terms.offset,
        Status.OMITTED_PHASES: asked.phases & ~terms.phases,
        Status.OMITTED_GAINS: has_all & lacking.gains,
        Status.OMITTED_DELAYS: has_all & (lacking.delays | delays),
    }
    status = gravest(findings, tl.where(flaw == int(Status.CONVERGED), found.status, flaw))

    first, phases = from_first_block(found.turn * probes.turn, data.used[:, 0])
    gains = ops.broadcast_to(expand(first, 2), verdict.nu.shape)
    theta, error = (with_gains(widest, x, gains) for x in (found.theta, found.error))
    found = found._replace(
        theta=theta, error=error, status=status, n_starts=found.n_starts + probes.n_starts
    )
    return BandSolution(found, verdict, bar, terms, phases, probes.corrupt)


def fit_band(
    search: Search, band: Band, data: Data, strength: Array, clock: Array | None = None
) -> tuple[Model, BandSolution]:
    """Return the model that lays out the parameters, and each link's judged fit.

    ``data`` has the axes (B, F), in double precision, and ``strength`` is each subcarrier's rms
    value over the link's largest. With the blocks' (K,) ``clock``, motion is looked for.
    """
    steps = _Steps(search, band, clock)
    with ops.quiet():
        return steps.widest, _fit_band(steps, data, strength)
