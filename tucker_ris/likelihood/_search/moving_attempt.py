"""One attempt in a moving model: learn how much moves, climb, and judge the result."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import tensorly as tl

from ...backend import Array, ops, to_numpy
from ...tenalg import either, iterate, repeated, start_descent
from .. import _thresholds as t
from .._model.blocks import Terms
from .._model.cost import Point, Site, evaluate
from .._model.covariance import sampled_errors
from .._model.evidence import Posterior, gain_of_a_step, posterior, stiffness_for
from .._model.model import Data, Model, Prior
from .._model.motion import MovingModel, doppler_basis, spectral_lines
from .._model.prior import penalty
from .._model.uncertainty import visible
from .._verdict.diagnosis import Verdict
from .._verdict.rule import judge
from .step import climb
from .terms import Candidates, by_terms

Result = TypeVar("Result")


class MovingOptimum(NamedTuple):
    """Where an attempt ended, in a form that all moving models share, so that they compare."""

    path: Array  # (B, lines, size), laid out as in the widest still model
    doppler: Array  # (B, lines) in cycles per capture
    common_doppler: Array  # (B,) which was taken out of the data first
    turn: Array  # (B, K) exp(j phase); ones without phases.
    terms: Terms  # (B,) flags
    rung: Array  # (B,) the place of its basis in DOPPLER_WIDTHS
    share: Array  # (B,) of the energy that the prior expects to move
    unknowns: Array  # (B, 2) as in a Prior
    cost: Array  # Minus the log of the evidence, with the prices of motion and the optional terms.
    settled: Array
    n_iter: Array


class Judged(NamedTuple):
    verdict: Verdict
    theta: Array  # At the last block, laid out as in the widest still model.
    errors: Array  # (B, samples, size) changes of that, whose outer products sum to its variance


class _Learning(NamedTuple):
    point: Point
    cost: Array  # As in a MovingOptimum.
    share: Array
    posterior: Posterior
    damping: Array
    settled: Array
    n_iter: Array


def without_common_doppler(data: Data, doppler: Array) -> Data:
    """Turn each block back by a (B,) shift, about the last block. The noise stays as it is."""
    assert data.clock is not None
    back = tl.exp(-1j * math.pi * doppler[:, None] * (data.clock - 1))
    return data._replace(slices=data.slices * back[:, None, None, None])


def _under_share(model: MovingModel, data: Data, theta: Array, share: Array, known: Array) -> Data:
    return data._replace(prior=Prior(stiffness_for(model, theta, share), known))


def _learn(
    still: Candidates, model: MovingModel, given: tuple[Data, Array], old: _Learning
) -> tuple[_Learning, Array]:
    """Take a few steps under a share, and then update it by MacKay's rule.

    A fit is given up if it gains too slowly to reach the cost that is ``given`` with the data.
    """
    (data, to_beat), site, limit = given, old.point.site, still.n_iter_max
    data = _under_share(model, data, site.theta, old.share, old.posterior.unknowns)
    start = start_descent(evaluate(model, data, site.theta, site))._replace(damping=old.damping)
    end, n_iter = climb(model, data, start, t.MOVING, limit, old.posterior.preconditioner)
    assert data.prior is not None
    found = posterior(model, end.point.site)
    # At the greatest evidence, each unknown that the data determine costs the prior one nat.
    paid = penalty(model, end.point.site.theta, data.prior.stiffness).cost
    ratio = ops.where_finite(paid / found.unknowns.sum(-1))
    ratio = ops.at_least(ratio, 1 / t.SHARE_FALL)
    share = ops.at_most(ops.at_least(old.share * ratio, t.LEAST_SHARE), t.MOST_SHARE)
    steady = abs(tl.log(share / old.share)) < math.log(t.SHARE_TOLERANCE)
    done = end.settled & (steady | (found.unknowns.sum(-1) < 1))
    cost = still.comparable_cost(model, data, end.point) + found.occam + t.MOTION_PRICE
    hopeless = ~(old.cost - cost >= t.PACE * (cost - to_beat))
    new = _Learning(
        end.point,
        cost,
        tl.where(done, old.share, share),
        found,
        end.damping,
        end.settled,
        old.n_iter + n_iter,
    )
    return new, done | hopeless | (new.n_iter >= limit)


def gain_of_a_slope(still: Model, data: Data, theta: Array, share: Array) -> Array:
    """Return the evidence, in nats, for a slope in which this share moves. It takes no step."""
    assert data.clock is not None
    basis = doppler_basis(t.DOPPLER_WIDTHS[0], t.ONLY_A_SLOPE, to_numpy(data.clock[0]))
    model = MovingModel(still, basis, data.clock[0])
    theta, none = model.from_still(theta), ops.zeros((len(theta), 2), share)
    point = evaluate(model, _under_share(model, data, theta, share, none), theta)
    found = posterior(model, point.site)
    return gain_of_a_step(model, point, found) - found.occam


class MovingCandidates:
    """The moving models of one search: each still one, in each basis of ``DOPPLER_WIDTHS``."""

    def __init__(self, still: Candidates, clock: Array, cutoff: float) -> None:
        self.still, self.clock, self.cutoff = still, clock, cutoff
        self.widest = still.widest
        self._models: dict[tuple[Model, int], MovingModel] = {}

    def model(self, still: Model, rung: int) -> MovingModel:
        if (still, rung) not in self._models:
            basis = doppler_basis(t.DOPPLER_WIDTHS[rung], self.cutoff, to_numpy(self.clock))
            self._models[still, rung] = MovingModel(still, basis, self.clock)
        return self._models[still, rung]

    def each(self, optimum: MovingOptimum, function: Callable[..., Result], *trees: Any) -> Result:
        """Call ``function(model, *trees)`` for each problem, with the model of its optimum."""

        def from_rung(still: Model, rung: int, problems: tuple[Any, ...]) -> Result:
            return either(
                problems[0] == rung,
                lambda part: function(self.model(still, rung), *part[1:]),
                partial(from_rung, still, rung + 1),
                problems,
            )

        def in_terms(still: Model, *problems: Any) -> Result:
            return from_rung(still, 0, problems)

        return by_terms(self.still.base, optimum.terms, in_terms, optimum.rung, *trees)

    def _laid_out(self, thetas: Array, target: Model, source: Model) -> Array:
        """Convert (B, n, size) parameters of one still model, or changes of them, to another."""
        converted = target.adopt(thetas.reshape(-1, source.size), source)
        return converted.reshape(*thetas.shape[:2], -1)

    def theta(self, model: MovingModel, optimum: MovingOptimum) -> Array:
        """Return an optimum's parameters for any moving model."""
        path = self._laid_out(optimum.path, model.still, self.widest)
        return model.from_path(path, optimum.doppler)

    def end(self, optimum: MovingOptimum) -> Array:
        """Return the parameters at the last block, laid out as in the widest still model."""
        return (spectral_lines(optimum.doppler, self.clock[-1:]) @ optimum.path)[:, 0]

    def climb(
        self,
        model: MovingModel,
        data: Data,
        theta: Array,
        share: Array,
        common_doppler: Array,
        to_beat: Array,
    ) -> MovingOptimum:
        """Climb to the optimum near ``theta``, and learn the share from its first value."""
        data = without_common_doppler(data, common_doppler)
        none = ops.zeros((len(theta), 2), share)
        start = start_descent(evaluate(model, _under_share(model, data, theta, share, none), theta))
        no_steps = ops.zeros(share.shape, share, "int64")
        first = posterior(model, start.point.site)
        point, cost, share, found, _, settled, n_iter = iterate(
            partial(_learn, self.still, model),
            (data, to_beat),
            _Learning(
                start.point, share + math.inf, share, first, start.damping, start.settled, no_steps
            ),
            like=share,
            n_iter_max=t.SHARE_ROUNDS,
        ).state
        return MovingOptimum(
            path=self._path(model, point.site.theta),
            doppler=ops.zeros_like(share)[:, None] + model.doppler,
            common_doppler=common_doppler,
            turn=ops.ones(data.noise_energy.shape, theta)
            if point.turn is None
            else point.turn[:, 0, 0],
            terms=model.terms.for_each(cost),
            rung=no_steps + t.DOPPLER_WIDTHS.index(model.basis.width),
            share=share,
            unknowns=found.unknowns,
            cost=cost,
            settled=settled,
            n_iter=n_iter,
        )

    def _widened(self, model: MovingModel, changes: Array) -> Array:
        """Lay out (B, n, size) changes of a still model's parameters as in the widest one."""
        zero = ops.zeros_like(changes[:, :1])
        both = self._laid_out(tl.concatenate([zero, changes], axis=1), self.widest, model.still)
        return both[:, 1:] - both[:, :1]  # An offset of zeros has ones in G.

    def _path(self, model: MovingModel, theta: Array) -> Array:
        path = self._widened(model, model.to_path(theta))
        zero = ops.zeros((1, model.still.size), theta)
        path[:, path.shape[1] // 2] += self.widest.adopt(zero, model.still)  # The constant line.
        return path

    def data_of(self, model: MovingModel, data: Data, optimum: MovingOptimum) -> tuple[Data, Array]:
        """Return the data and the prior that an optimum was fitted to, and its parameters."""
        theta = self.theta(model, optimum)
        data = without_common_doppler(data, optimum.common_doppler)
        return _under_share(model, data, theta, optimum.share, optimum.unknowns), theta

    def judged(self, data: Data, optimum: MovingOptimum) -> Judged:
        """Judge each optimum as a still one is, but with the error bar of the last block."""

        def in_model(model: MovingModel, data: Data, optimum: MovingOptimum) -> Judged:
            data, theta = self.data_of(model, data, optimum)
            point = evaluate(model, data, theta, evaluate(model, data, theta).site, last=True)
            errors, reliable = _errors_at_end(model, point.site)
            end = model.at_end(theta)

            def error_bar(verdict: Verdict) -> tuple[Array, Array]:
                thetas, shares = repeated((end, verdict.shares), t.ERROR_SAMPLES)
                each = visible(model.still, thetas, errors.reshape(len(thetas), -1), shares)
                # As in a still fit, this is the variance of one free factor.
                return each.reshape(len(end), -1).sum(-1) / (4 - sum(model.is_fixed)), reliable

            verdict = judge(model, data, point, optimum.settled, bar_of_motion=error_bar)
            return Judged(verdict, self.end(optimum), self._widened(model, errors))

        return self.each(optimum, in_model, data, optimum)


def _errors_at_end(model: MovingModel, site: Site) -> tuple[Array, Array]:
    kept = posterior(model, site).preconditioner
    errors, reliable = sampled_errors(
        model, site, t.ERROR_SAMPLES, kept, t.ERROR_SAMPLE_RESIDUAL, t.ERROR_SAMPLE_STEPS
    )
    at_end = model.at_end(errors.reshape(-1, model.size))
    return at_end.reshape(*errors.shape[:2], -1), reliable
