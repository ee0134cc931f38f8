"""Choosing among the models with and without the optional terms, by their likelihood ratio."""

import itertools
from functools import partial

import tensorly as tl
from scipy.special import chdtri

from ...backend import Array, ops
from ...tenalg import choose, expand, map_chunks, take, tree_map, update
from .._status import Status
from . import thresholds as t
from .attempt import Start, careful_attempt
from .blocks import Terms
from .counts import Count, Counts, counts_of, larger, look_up
from .likelihood import evaluate, overlap
from .model import Data, Model
from .residual import Residual
from .restarts import merge, overrule
from .trust import Fit

_MEDIAN_SCORE = chdtri(1, 0.5) / 2  # Of one real unknown, when the model holds.


def has_terms(fit: Fit, terms: Terms) -> Array:
    return (fit.terms[0] == terms.offset) & (fit.terms[1] == terms.phases)


def adds_one_term(model: Model, smaller: Model) -> bool:
    added = [has - had for has, had in zip(model.terms, smaller.terms, strict=True)]
    return sorted(added) == [0, 1]


class Candidates:
    """The models of one search: ``base``, and those that add some of the ``optional`` terms.

    Their fits all hold ``theta`` as the model ``widest`` does, and a cost that includes the
    likelihood ratio's limit for each optional term. The least cost is then the test's choice.
    """

    def __init__(self, base: Model, optional: Terms, n_iter_max: int) -> None:
        self.base, self.n_iter_max = base, n_iter_max
        choices = [
            (True,) if has else (False, True)[: 1 + may]
            for has, may in zip(base.terms, optional, strict=True)
        ]
        least = t.REDUNDANCY_KEPT * Counts(base, base.K).redundant
        models = [base.with_terms(Terms(*terms)) for terms in itertools.product(*choices)]
        self.models = [m for m in models if m is base or Counts(m, m.K).redundant > max(least, 0)]
        self.widest = base.with_terms(
            Terms(*map(any, zip(*(m.terms for m in self.models), strict=True)))
        )

    def _price(self, model: Model, n: Counts) -> Count:
        """Return by how much the optional terms of a model must lower the cost."""
        added = [has and not had for has, had in zip(model.terms, self.base.terms, strict=True)]
        unknowns = (model.L * (model.I + model.J), larger(n.blocks - 1, 1) / 2)
        return sum(
            chdtri(model.parts * count, t.TERM_FALSE_ALARM) / model.parts
            for count in itertools.compress(unknowns, added)
        )

    def _inflation(self, model: Model, smaller: Model, part: tuple[Data, Fit]) -> Array:
        """Return how many times its due a term gains from errors that no term models.

        For phases the measure is what a modulus for each block would gain, which is in no model.
        """
        data, fit = part
        seen = ops.where_finite(fit.verdict.misfit)
        if model.terms.phases != smaller.terms.phases:
            point = evaluate(model, data, model.adopt(fit.theta, self.widest), last=True)
            r = Residual(model, data, point)
            seen = ops.at_least(seen, r.median(r.gain_scores()[0]) / _MEDIAN_SCORE)
        return ops.at_most(ops.at_least(t.GAIN_OVER_SCORE * seen, 1.0), t.MOST_INFLATION)

    def _slack(self, model: Model, smaller: Model, data: Data, fit: Fit) -> Array:
        """Return by how much a term's price rises where the fit fails even with it."""
        price = look_up(
            model, data.weights, lambda n: self._price(model, n) - self._price(smaller, n)
        )
        inflation, one = partial(self._inflation, model, smaller), 0 * fit.radius + 1
        return (update(fit.misfits, inflation, (data, fit), one) - 1) * price

    def _fibre_levels(self, model: Model, data: Data, fit: Fit) -> Array:
        """Return the logarithm of the noise along a fit's first fibres, summed for each ``l``."""
        site = evaluate(model, data, model.adopt(fit.theta, self.widest), last=True).site
        fibre_noise = site.nu * model.coupling.diagonal(overlap(model, site.a))
        return tl.log(expand(site.sigma2, 3) + fibre_noise)[:, :, 0].sum(-1)

    def _lopsided_gain(self, model: Model, smaller: Model, part: tuple[Data, Fit, Fit]) -> Array:
        """Return what a term gains by lowering the fibre noise of some ``l`` more than the rest.

        With few blocks the larger model can interpolate one ``l``, and claim that it has no such
        noise. Without spare columns to refute that, only a drop that all ``l`` share is evidence.
        """
        data, fit, reduced = part
        n = counts_of(smaller, data.weights)
        drop = self._fibre_levels(smaller, data, reduced) - self._fibre_levels(model, data, fit)
        shared = -ops.amax(-drop)
        return n.columns * (drop.sum(-1) - model.L * shared)

    def admit(self, model: Model, data: Data, fit: Fit) -> Fit:
        """Bring a model's fit to the common form."""
        price = look_up(model, data.weights, lambda n: self._price(model, n))
        return fit._replace(theta=self.widest.adopt(fit.theta, model), cost=fit.cost + price)

    def fit(self, model: Model, data: Data, theta: Array, *, near: bool = False) -> Fit:
        fit = careful_attempt(model, self.base, data, theta, self.n_iter_max, near=near)
        return self.admit(model, data, fit)

    def prune(self, model: Model, data: Data, fit: Fit) -> Fit:
        """Drop from a model's fit each optional term that the data do not ask for."""
        for smaller in self.models:
            if not adds_one_term(model, smaller):
                continue

            def drop(part: tuple[Data, Fit], smaller: Model = smaller) -> Fit:
                data, fit = part
                reduced = self.fit(smaller, data, smaller.adopt(fit.theta, self.widest), near=True)
                slack = self._slack(model, smaller, data, fit)
                if data.spare is None and model.ample_blocks > model.K:
                    lopsided = partial(self._lopsided_gain, model, smaller)
                    passes = reduced.has(Status.CONVERGED)
                    slack = slack + update(passes, lopsided, (data, fit, reduced), 0 * slack)
                wins = (reduced.cost < fit.cost + slack) | reduced.verdict.exact
                reduced = update(wins, lambda x: self.prune(smaller, *x), (data, reduced), reduced)
                pruned = choose(wins, overrule(self.widest, reduced, fit), fit)
                return pruned._replace(n_iter=fit.n_iter + reduced.n_iter)

            fit = update(has_terms(fit, model.terms), drop, (data, fit), fit)
        return fit

    def _best_of(self, model: Model, starts: list[Start], data: Data, near: bool) -> Fit:
        """Solve a model from several starts as one batch."""
        count = data.slices.shape[0]
        theta = tl.concatenate([model.impose(start(data), data) for start in starts])
        repeated = tree_map(lambda x: tl.concatenate([x] * len(starts)), data)
        fits = map_chunks(
            lambda x: self.fit(model, *x, near=near), (repeated, theta), model.problem_bytes()
        )
        best = take(fits, slice(0, count))
        for first in range(count, len(theta), count):
            best = merge(self.widest, best, take(fits, slice(first, first + count)))
        return best

    def attempt(self, model: Model, start: Start, data: Data, *, near: bool = False) -> Fit:
        """Return the pruned fit from one start."""
        return self.prune(model, data, self._best_of(model, [start], data, near))

    def challenge(self, model: Model, starts: list[Start], part: tuple[Data, Fit]) -> Fit:
        """Try more starts against the best fit so far, and return the better."""
        data, best = part
        new = self._best_of(model, starts, data, near=False)
        # Pruning gains a fit the price of its terms at most, and the best has been pruned already.
        price = look_up(model, data.weights, lambda n: self._price(model, n))
        lead = tl.where(
            has_terms(best, model.terms), -t.SAME_COST * model.n_unknowns, price + 0 * new.cost
        )
        hopeful = new.cost < best.cost + lead
        new = update(hopeful, lambda x: self.prune(model, *x), (data, new), new)
        return merge(self.widest, best, new)
