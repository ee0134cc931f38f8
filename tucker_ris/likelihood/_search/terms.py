"""The models with and without the optional terms, and the likelihood ratio between them."""

import itertools
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar, cast

import tensorly as tl
from scipy.special import chdtri

from ...backend import Array, ops
from ...tenalg import blank, choose, put, take, unit_modulus, update
from .. import _thresholds as t
from .._model.blocks import Terms
from .._model.cost import Point, Site
from .._model.counts import Count, Counts, counts_of, larger, look_up
from .._model.model import Data, Model
from .._model.rank import flaw_of
from .attempt import Climbed, climb_carefully, climb_quickly

Tree = TypeVar("Tree")
Result = TypeVar("Result")


class Optimum(NamedTuple):
    """Where an attempt ended, in the form that all models of a search share."""

    site: Site  # Its ``theta`` is laid out as in the widest model, and the data have its weights.
    turn: Array  # (B, K) exp(j phase); ones without phases.
    terms: tuple[Array, Array]  # Whether it has an offset, and phases.
    cost: Array  # With the price of its optional terms.
    settled: Array  # Whether the solver stopped.
    n_iter: Array

    def has_terms(self, terms: tuple[Array, Array] | Terms) -> Array:
        return (self.terms[0] == terms[0]) & (self.terms[1] == terms[1])


def by_terms(
    base: Model, terms: tuple[Array, Array], function: Callable[[Model, Tree], Result], tree: Tree
) -> Result:
    """Apply a function to each problem, with the model that has its terms."""
    result = None
    for offset, phases in itertools.product((False, True), repeat=2):
        if bool((where := (terms[0] == offset) & (terms[1] == phases)).any()):
            model = base.with_terms(Terms(offset, phases))
            if bool(where.all()):
                return function(model, tree)
            part = function(model, take(tree, where))
            result = put(blank(part, len(where)) if result is None else result, where, part)
    return cast("Result", result)


class Candidates:
    """The models of one search: ``base``, and those that add some of the ``optional`` terms.

    Each optional term adds to a fit's cost its *price*, the limit of the likelihood-ratio test.
    So the fit of least cost is that test's choice.
    """

    def __init__(self, base: Model, optional: Terms, n_iter_max: int) -> None:
        self.base, self.n_iter_max = base, n_iter_max
        choices = [
            (True,) if has else (False, True)[: 1 + may]
            for has, may in zip(base.terms, optional, strict=True)
        ]
        # A term that took up most of the redundant samples could absorb any fault.
        least = max(Counts(base, base.K).redundant / t.REDUNDANCY, 0) if any(optional) else 0
        models = [base.with_terms(Terms(*terms)) for terms in itertools.product(*choices)]
        self.models = [m for m in models if m is base or Counts(m, m.K).redundant > least]
        self.widest = base.with_terms(
            Terms(*map(any, zip(*(m.terms for m in self.models), strict=True)))
        )

    def alternative(self, model: Model) -> Model:
        """Return the model with a term less, phases first; for the base model, that with all."""
        smaller = [
            m for m in self.models if m is not model and all(map(operator.le, m.terms, model.terms))
        ]
        return (smaller or self.models)[-1]

    def _price(self, model: Model, n: Counts) -> Count:
        added = [has and not had for has, had in zip(model.terms, self.base.terms, strict=True)]
        unknowns = (model.L * (model.I + model.J), larger(n.blocks - 1, 1) / 2)
        # A term that the known factors cannot separate is a diagnosis, and must be beyond doubt.
        return t.RIVAL_LEAD * (any(added) and bool(flaw_of(model))) + sum(
            chdtri(model.parts * count, t.TERM_FALSE_ALARM) / model.parts
            for count in itertools.compress(unknowns, added)
        )

    def _surcharge(self, model: Model, data: Data, spread: Array) -> Array:
        """Return the price of a model's terms, and count its columns as in the base model."""
        uncounted = (
            counts_of(self.base, data.weights).columns - counts_of(model, data.weights).columns
        )
        return uncounted * spread + look_up(model, data.weights, partial(self._price, model))

    def admit(self, model: Model, data: Data, climbed: Climbed) -> Optimum:
        (point, _, settled, _), n_iter = climbed
        cost = (
            point.cost
            if model is self.base
            else point.cost + self._surcharge(model, data, point.spread)
        )
        ones, never = ops.zeros((len(cost), model.K), point.site.a) + 1, settled & False
        return Optimum(
            point.site._replace(theta=self.widest.adopt(point.site.theta, model), weights=None),
            ones if point.turn is None else point.turn[:, 0, 0],
            (never | model.terms.offset, never | model.terms.phases),
            tl.where(ops.isfinite(cost), cost, float("inf")),
            settled,
            n_iter,
        )

    def theta(self, model: Model, optimum: Optimum) -> Array:
        """Return an optimum's parameters for any model. Without phases, G takes their mean."""
        theta = model.adopt(optimum.site.theta, self.widest)
        if model.terms.phases or not self.widest.terms.phases:
            return theta
        return model.turned(theta, unit_modulus(optimum.turn.sum(-1)))

    def point(self, model: Model, data: Data, optimum: Optimum) -> Point:
        """Undo :meth:`admit`, as far as the verdict needs."""
        site = optimum.site._replace(theta=self.theta(model, optimum), weights=data.weights)
        turn = optimum.turn[:, None, None] if model.terms.phases else None
        return Point(site, turn, optimum.cost, 0 * optimum.cost, 0 * site.theta)

    def each(
        self, optimum: Optimum, function: Callable[[Model, Tree], Result], tree: Tree
    ) -> Result:
        """Apply a function to each problem, with the model that its optimum is in."""
        return by_terms(self.base, optimum.terms, function, tree)

    def climb(
        self, model: Model, data: Data, theta: Array, to_beat: Array, *, near: bool
    ) -> Optimum:
        """Climb carefully. ``to_beat`` is the cost above which the optimum would not matter."""
        target = to_beat - look_up(model, data.weights, partial(self._price, model))
        return self.admit(
            model, data, climb_carefully(model, data, theta, target, self.n_iter_max, near=near)
        )

    def test_terms(self, data: Data, optimum: Optimum, *, quickly: bool = False) -> Optimum:
        """Refit with each optional term added or dropped, and keep what is likelier.

        ``quickly`` only drops terms, in a few steps.
        """

        def refit(model: Model, part: tuple[Data, Optimum]) -> Optimum:
            data, old = part
            theta = self.theta(model, old)
            if quickly:
                # A term whose loss costs so much is needed, whatever a refit would regain.
                most = old.cost + model.n_unknowns / t.PACE
                climbed = climb_quickly(
                    model, data, theta, t.QUICK_LOW_RANK, self.n_iter_max, lambda x: x.cost < most
                )
                new = self.admit(model, data, climbed)
            else:
                new = self.climb(model, data, theta, old.cost, near=True)
            return choose(new.cost < old.cost, new, old)._replace(n_iter=old.n_iter + new.n_iter)

        for term in reversed(Terms._fields):
            before = optimum
            for source, model in itertools.permutations(self.models, 2):
                has = getattr(source.terms, term)
                if model.terms == source.terms._replace(**{term: not has}) and (has or not quickly):
                    optimum = update(
                        before.has_terms(source.terms),
                        partial(refit, model),
                        (data, optimum),
                        optimum,
                    )
        return optimum
