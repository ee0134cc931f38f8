"""Whether a fit that passes the tests can be trusted at once.

It can if its problem is well conditioned. Otherwise distant optima may fit almost equally well,
and the fit needs confirming by other starts; or the data do not determine the factors at all.
"""

import math
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import put, squared_norm, take
from .._status import Status
from . import thresholds as t
from .counts import counts_of
from .diagnosis import TESTS, Verdict, diagnose
from .likelihood import Point, Site, in_single_if_it_serves
from .model import Data, Model
from .preconditioner import Blocks
from .rank import flaw_of
from .start import effective_rank
from .uncertainty import products, uncertainty

_OF_THE_RESIDUAL = [at for at, test in enumerate(TESTS) if test.status is Status.POOR_FIT]


class Fit(NamedTuple):
    """The best attempt at each problem."""

    theta: Array
    turn: Array  # (B, K) exp(j phase); ones without phases.
    terms: tuple[Array, Array]  # Whether it has an offset, and phases.
    cost: Array
    verdict: Verdict
    settled: Array  # Whether the solver stopped.
    radius: Array  # Solutions this near agree; zero unless the fit needs confirming.
    n_iter: Array  # Over all attempts.
    n_starts: Array
    votes: Array  # Starts that led here.
    dissent: Array  # Whether any start settled elsewhere.
    fooled: Array  # Whether such a start passed the tests too.
    rival: Array  # The least cost of a distant optimum.

    def has(self, *codes: Status) -> Array:
        return sum(self.verdict.status == int(code) for code in codes) > 0

    @property
    def misfits(self) -> Array:
        """Whether the residual is too large, even if the status reports something graver."""
        return self.verdict.failed[:, _OF_THE_RESIDUAL].sum(-1) > 0

    @property
    def is_doubtful(self) -> Array:
        """Whether it passes, but its conditioning or a distant fit that passed too casts doubt."""
        doubt = (self.radius > 0) | (self.fooled & ~self.verdict.exact)
        return self.has(Status.CONVERGED) & doubt

    @property
    def is_poorly_determined(self) -> Array:
        """Whether its error, which is half its radius, is large."""
        return self.radius > 2 * t.LARGE_ERROR

    @property
    def is_flawed(self) -> Array:
        """Whether it needs a term that the known factors cannot separate."""
        return self.has(Status.INSEPARABLE_OFFSET, Status.AMBIGUOUS_PHASES)

    def flagged(self, where: Array, code: Status) -> "Fit":
        status = tl.where(where, int(code), self.verdict.status)
        return self._replace(verdict=self.verdict._replace(status=status))


def is_plain(model: Model, data: Data, theta: Array) -> Array:
    """Whether a problem is of the kind that is known to be well conditioned.

    That is, both H have a high rank, all of many blocks are there, and there is no optional term.
    """
    plain = ops.isfinite(theta[:, 0]) & (model.ample_blocks <= model.K and not any(model.terms))
    plain = plain & (counts_of(model, data.weights).blocks == model.K)
    for H, _ in model.unpack(theta):
        plain = plain & (effective_rank(H) > t.FULL_RANK)
    return plain


def _tests_are_weak(model: Model, data: Data, verdict: Verdict, plain: Array) -> Array:
    """Whether a wrong optimum could fit within the tests' margin of chance."""
    n, signal, noisy = counts_of(model, data.weights), verdict.explained.sum(-1), ~verdict.exact
    # Each l can be wrong on its own, so the weakest counts.
    least = -model.L * ops.amax(-verdict.explained)
    low_snr = least < t.LOW_SNR_FOR_AN_UNKNOWN * n.unknowns + t.LOW_SNR_CONSTANT
    weak = ~plain & (low_snr | (noisy & (n.redundant < t.FEW_REDUNDANT)))
    if data.spare is not None:
        return weak | (signal < t.VERY_LOW_SNR_WITH_SPARE * n.unknowns)
    few = (model.J == 1) | (n.slices * n.columns < t.FEW_FIBRE_SAMPLES)
    few = few | (~plain & (model.J <= t.FEW_ROWS))
    return weak | (signal < t.VERY_LOW_SNR * n.unknowns) | (noisy & few)


def _lacks_directions(model: Model, data: Data, theta: Array, verdict: Verdict) -> Array | bool:
    """Whether both H have rank one within the noise, and the blocks are few for that.

    Each slice then holds one number, and many distant factors reproduce them all.
    """
    enough = t.BLOCKS_FOR_RANK_ONE * sum(side.rank for side in model.sides)
    if data.weights is None and enough <= model.K:
        return False
    few = counts_of(model, data.weights).blocks < enough
    rank = ops.at_least(*(effective_rank(H) for H, _ in model.unpack(theta)))
    weaker_directions = verdict.explained.sum(-1) * (1 - 1 / rank)
    return few & ~verdict.exact & (weaker_directions < t.VERY_LOW_SNR * model.n_unknowns)


def _ideal_variance(model: Model, site: Site, verdict: Verdict) -> Array:
    """Return the products' relative error if every unknown were measured on its own."""
    variance = model.n_unknowns / model.L / (verdict.explained + 1)
    if model.terms.offset:  # Part of the explained signal is then not the products'.
        both = zip(model.unpack(site.theta), products(model, site.theta), strict=True)
        shares = [squared_norm(x, 1) / squared_norm(pair.columns(), 2) for pair, x in both]
        variance = variance / (ops.at_most(*shares) + ops.tiny(variance))
    return variance.mean(-1)


def _probe(
    model: Model, site: Site, verdict: Verdict, weak: Array, kept: Blocks | None, *, rough: bool
) -> tuple[Array, Array, Array]:
    """Return which fits need confirming, which are undetermined, and their radius."""
    if rough:  # If single precision fails to settle the probe, the careful attempt repeats it.
        unresolved, reliable = in_single_if_it_serves(uncertainty, model, site, kept)
    else:
        unresolved, reliable = uncertainty(model, site)
    error = unresolved**0.5
    if_exact = unresolved < t.UNDETERMINED_IF_EXACT
    noise_gain = error / _ideal_variance(model, site, verdict)
    sharp = (noise_gain < t.NOISE_GAIN) & (error < t.LARGE_ERROR)
    conditioned = reliable & tl.where(verdict.exact, if_exact, sharp)
    doubtful = weak | ~conditioned
    determined = tl.where(verdict.exact, if_exact, unresolved < t.UNDETERMINED)
    radius = (doubtful & ~verdict.exact) * (2 * ops.where_finite(error) + 1e-6)
    return doubtful, doubtful & ~determined, radius


def conclude(
    model: Model,
    data: Data,
    point: Point,
    settled: Array,
    n_iter: Array,
    *,
    leeway: float = 0,
    rough: bool = False,
    slow: Array | bool = False,
    kept: Blocks | None = None,
) -> Fit:
    """Judge an attempt: its residual first, then whether the data pin its factors down.

    A ``rough`` attempt stopped at a tolerance that suits well-conditioned problems only. A
    ``slow`` one took many steps, which shows that its problem is not of that kind.
    """
    site, verdict = point.site, diagnose(model, data, point, settled, leeway)
    plain = is_plain(model, data, site.theta)
    # The slices' directions pin a plain problem's factors, which then cannot absorb a term.
    verdict = verdict._replace(hints=verdict.hints & ~plain)
    passed, one = verdict.status == int(Status.CONVERGED), 0 * n_iter + 1
    never, zero = one < 0, ops.zeros(one.shape, site.sigma2)
    fit = Fit(
        theta=site.theta,
        turn=ops.zeros((len(one), model.K), site.a) + 1
        if point.turn is None
        else point.turn[:, 0, 0],
        terms=(never | model.terms.offset, never | model.terms.phases),
        cost=tl.where(ops.isfinite(point.cost), point.cost, math.inf),
        verdict=verdict,
        settled=settled,
        radius=zero,
        n_iter=n_iter,
        n_starts=one,
        votes=one,
        dissent=never,
        fooled=never,
        rival=zero + math.inf,
    )
    weak = _tests_are_weak(model, data, verdict, plain) | (~plain & ~verdict.exact & slow)
    weak = weak | _lacks_directions(model, data, site.theta, verdict)
    probed = passed & (weak | ~plain)
    if not bool(probed.any()):
        return fit
    if flaw := flaw_of(model):
        return fit.flagged(passed, flaw)
    found = _probe(model, *take((site, verdict, weak, kept), probed), rough=rough)
    doubtful, undetermined, radius = put((never, never, zero), probed, found)
    if rough:
        return fit._replace(settled=settled & ~doubtful).flagged(doubtful, Status.ITERATION_LIMIT)
    return fit._replace(radius=radius).flagged(undetermined, Status.UNDETERMINED)
