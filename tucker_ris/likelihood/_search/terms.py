"""The models with and without the optional terms, and the likelihood ratio between them."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import tensorly as tl
from scipy.special import chdtri

from ...backend import Array, ops
from ...tenalg import apply_where, blank, choose, put, take, unit_modulus
from .. import _thresholds as t
from .._model.blocks import ALL_TERMS, Terms
from .._model.cost import Point, Site
from .._model.counts import Count, Counts, counts_of, look_up
from .._model.model import Data, Model
from .._model.rank import flaw_of
from .attempt import Attempt, careful_attempt, climb_quickly

Result = TypeVar("Result")


class Optimum(NamedTuple):
    """Where an attempt ended, in a form that all models of a search share, so that they compare."""

    site: Site  # Its ``theta`` is laid out as in the widest model, and the data have its weights.
    turn: Array  # (B, K) exp(j phase); ones without phases.
    terms: Terms  # (B,) flags
    cost: Array  # With the price of its optional terms.
    settled: Array  # Whether no further step was worth taking.
    n_iter: Array

    def after(self, earlier: "Optimum") -> "Optimum":
        """Count the steps of an earlier attempt too."""
        return self._replace(n_iter=earlier.n_iter + self.n_iter)


def by_terms(base: Model, terms: Terms, function: Callable[..., Result], *trees: Any) -> Result:
    """Call ``function(model, *trees)`` for each problem, with the model that has its terms."""
    result = None
    for choice in ALL_TERMS:
        where = terms.matches(choice)
        if bool(where.all()):
            return function(base.with_terms(choice), *trees)
        if bool(where.any()):
            part = function(base.with_terms(choice), *take(trees, where))
            result = put(blank(part, len(where)) if result is None else result, where, part)
    return cast("Result", result)


class Candidates:
    """The models of one search: ``base``, and those that add some of the ``optional`` terms.

    Each optional term adds to a fit's cost its *price*, the limit of the likelihood-ratio test.
    So the fit of least cost is that test's choice.

    Attributes
    ----------
    models : list of Model
        From ``base`` to ``fullest``.
    widest : Model
        The one with every term that any of them has. It lays out all their parameters.
    """

    def __init__(self, base: Model, optional: Terms, n_iter_max: int) -> None:
        self.base, self.n_iter_max, self.models = base, n_iter_max, [base]
        for terms in ALL_TERMS:
            allowed = terms.includes(base.terms) and base.terms.union(optional).includes(terms)
            if allowed and terms != base.terms and self._stays_testable(base.with_terms(terms)):
                self.models.append(base.with_terms(terms))
        self.fullest = self.models[-1]
        self.widest = base.with_terms(base.terms.union(*(model.terms for model in self.models)))

    def _stays_testable(self, model: Model) -> bool:
        """A term that took up most of the redundant samples could absorb any fault."""
        before, after = (Counts(x, x.K).redundant for x in (self.base, model))
        return bool(after > max(t.REDUNDANCY_KEPT * before, 0))

    def alternative(self, model: Model) -> Model:
        """Return the model with a term less, phases first; for the base model, the fullest."""
        smaller = [x for x in self.models if x is not model and model.terms.includes(x.terms)]
        return smaller[-1] if smaller else self.fullest

    def _price(self, model: Model, n: Counts) -> Count:
        """Return the nats that a model's optional terms rarely gain where they are needless."""
        each = zip(model.terms, self.base.terms, n.term_unknowns, strict=True)
        added = [unknowns for has, is_required, unknowns in each if has and not is_required]
        price = sum(chdtri(model.parts * x, t.TERM_FALSE_ALARM) / model.parts for x in added)
        return price + t.INSEPARABLE_PRICE if added and flaw_of(model) else price

    def price(self, model: Model, data: Data) -> Count:
        """Return each problem's price for a model's optional terms."""
        return look_up(model, data.weights, partial(self._price, model))

    def comparable_cost(self, model: Model, data: Data, point: Point) -> Array:
        """Return a point's cost with the price of its terms; infinite if it is not finite."""
        cost = point.cost
        if model is not self.base:
            # Costs compare only if they count the same columns of each slice.
            columns = counts_of(self.base, data.weights).columns
            own = counts_of(model, data.weights, point.site.prior).columns
            cost = cost + ((columns - own) * point.spread + self.price(model, data))
        return tl.where(ops.isfinite(cost), cost, float("inf"))

    def optimum(self, model: Model, data: Data, attempt: Attempt) -> Optimum:
        """Put an attempt in the shared form."""
        point, cost = attempt.point, self.comparable_cost(model, data, attempt.point)
        no_turn = ops.ones((len(cost), model.K), point.site.a)
        return Optimum(
            point.site._replace(theta=self.widest.adopt(point.site.theta, model), weights=None),
            no_turn if point.turn is None else point.turn[:, 0, 0],
            model.terms.for_each(cost),
            cost,
            attempt.settled,
            attempt.n_iter,
        )

    def theta(self, model: Model, optimum: Optimum) -> Array:
        """Return an optimum's parameters for any model. Without phases, G takes their mean."""
        theta = model.adopt(optimum.site.theta, self.widest)
        if model.terms.phases or not self.widest.terms.phases:
            return theta
        return model.turned(theta, unit_modulus(optimum.turn.sum(-1)))

    def point(self, model: Model, data: Data, optimum: Optimum) -> Point:
        """Undo :meth:`optimum`, as far as the verdict needs: it uses no spread or gradient."""
        site = optimum.site._replace(theta=self.theta(model, optimum), weights=data.weights)
        turn = optimum.turn[:, None, None] if model.terms.phases else None
        unused = ops.zeros_like(optimum.cost)
        return Point(site, turn, optimum.cost, spread=unused, gradient=unused)

    def each(self, optimum: Optimum, function: Callable[..., Result], *trees: Any) -> Result:
        """Call ``function(model, *trees)`` for each problem, with the model of its optimum."""
        return by_terms(self.base, optimum.terms, function, *trees)

    def climb(
        self, model: Model, data: Data, theta: Array, to_beat: Array, *, near: bool
    ) -> Optimum:
        """Make a careful attempt. ``to_beat`` is the cost above which it would not matter."""
        target = to_beat - self.price(model, data)
        attempt = careful_attempt(model, data, theta, target, self.n_iter_max, near=near)
        return self.optimum(model, data, attempt)

    def _refit(self, model: Model, data: Data, old: Optimum, *, quickly: bool) -> Optimum:
        """Climb in another model from an optimum, and keep the likelier of the two."""
        theta = self.theta(model, old)
        if quickly:
            hopeless = old.cost + t.MOST_REGAINED * model.n_unknowns
            attempt = climb_quickly(
                model, data, theta, t.QUICK_LOW_RANK, self.n_iter_max, lambda x: x.cost < hopeless
            )
            new = self.optimum(model, data, attempt)
        else:
            new = self.climb(model, data, theta, old.cost, near=True)
        return choose(new.cost < old.cost, new, old)._replace(n_iter=old.n_iter + new.n_iter)

    def test_terms(self, data: Data, optimum: Optimum, *, quickly: bool = False) -> Optimum:
        """Refit with each optional term added or dropped, phases first, and keep what is likelier.

        ``quickly`` only drops terms, in a few steps.
        """
        for term in reversed(Terms._fields):
            before = optimum.terms
            for source, target in itertools.permutations(self.models, 2):
                drops = getattr(source.terms, term)
                differ_in_it = target.terms == source.terms._replace(**{term: not drops})
                if differ_in_it and (drops or not quickly):
                    refit = partial(self._refit, target, quickly=quickly)
                    where = before.matches(source.terms)
                    optimum = apply_where(where, refit, data, optimum, otherwise=optimum)
        return optimum
