"""From a start to its optimum: sweeps first, and damped steps if they crawl."""

import math
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, chunk_length, get_config, ops
from ...tenalg import FIRST_DAMPING, Descent, iterate, map_chunks, put, take
from .._alternating import Outcome, Watcher
from .._stopping import StoppingRule
from .gauss_newton import descend_from, step_cost
from .model import Evaluation, Factors, Target, TuckerModel, weight_range
from .sweep import sweep, sweep_cost

_LEAST_SWEEPS = 2  # So many show whether a start is at its optimum already.
_USUAL_STEPS = 4  # From near an optimum. Sweeps go on until they have cost as much as these would.
_MOST_SWEEPS = 800  # Where those steps would cost more sweeps than this, none is ever solved for.
# What the calls of a sweep and of a step cost beside their arithmetic, in operations.
_SWEEP_CALLS, _STEP_CALLS = 3e6, 1e7
# Successive over-relaxation about halves the sweeps, but each then gains at least a tenth of what
# the last one did. So it is used only while the gains fall more slowly than by this ratio.
_RELAXATION, _SLOW = 0.3, 0.05

# A sweep can close as little as one over the weights' range of the gap to the optimum. Beyond this
# range a small gain therefore shows nothing, and only a damped step may end a start.
_STIFF = 100


class _Swept(NamedTuple):
    factors: Factors
    share: Array  # The cost over the data's energy.
    gain: Array  # How much the last sweep lowered that,
    is_slow: Array  # and whether that was nearly as much as the one before.


class Refiner:
    """Improves starts for one model and one size of data, by one stopping rule.

    With ``sweeps_only`` the iterates are those of the textbook, and the rule alone ends them.
    """

    def __init__(
        self, model: TuckerModel, target: Target, rule: StoppingRule, sweeps_only: bool = False
    ) -> None:
        self.model, self.rule, self.sweeps_only = model, rule, sweeps_only
        one_sweep, self.sweep_bytes = sweep_cost(model, target)
        one_step, self.step_bytes = step_cost(model, target)
        if target.weights is None and not (model.non_negative or model.structured):
            one_step, one_sweep = one_step + _STEP_CALLS, one_sweep + _SWEEP_CALLS
        else:  # Such a sweep makes about as many calls as a step.
            one_sweep += _STEP_CALLS
        n_sweeps = _LEAST_SWEEPS + int(_USUAL_STEPS * one_step / one_sweep)
        # Whether the equations of a step can be solved, in memory and in reasonable time.
        self.can_step = self.step_bytes <= get_config().memory_budget and n_sweeps < _MOST_SWEEPS
        self._chunk_length = chunk_length(self.sweep_bytes, target.data)
        takes_steps = self.can_step and not sweeps_only
        self.n_sweeps = min(n_sweeps, rule.n_iter_max) if takes_steps else rule.n_iter_max

    def _sweep(self, part: tuple[Target, _Swept]) -> _Swept:
        target, old = part
        if self.sweeps_only:
            factors = sweep(self.model, target, old.factors, least_norm=True)
        else:
            relaxation = 1 + _RELAXATION * ops.cast(old.is_slow, old.share.dtype)[:, None, None]
            factors = sweep(self.model, target, old.factors, relaxation=relaxation)
        share = self.model.evaluate(target, factors).cost / target.energy
        gain = old.share - share
        return _Swept(factors, share, gain, gain > _SLOW * old.gain)

    def _step(self, data: tuple[Target, Array], old: _Swept) -> tuple[_Swept, Array]:
        target, norm = data
        if len(norm) <= self._chunk_length:
            new = self._sweep((target, old))
        else:
            new = map_chunks(self._sweep, (target, old), self.sweep_bytes)
        is_met = self.rule.is_met(old.share, new.share, norm)
        if self.sweeps_only:
            return new, is_met
        # A share that is not finite ends the start too.
        return new, is_met | ~(new.gain * target.energy > target.floor)

    def __call__(
        self,
        target: Target,
        start: Factors,
        watch: Watcher | None = None,
        norm: Array | None = None,
    ) -> Outcome:
        """Refine a start. Both stages count as iterations, and are watched alike.

        ``norm`` is that of the data in the caller's units, for the absolute stopping rule.
        """
        history: list[Array] = []
        interrupted, unknown = False, target.energy + math.inf

        def observe(state: _Swept) -> bool:
            nonlocal interrupted
            history.append(state.share**0.5)
            return (interrupted := watch is not None and watch(state.factors, history[-1]))

        run = iterate(
            self._step,
            (target, target.energy if norm is None else norm),
            _Swept(start, unknown, unknown, unknown < 0),
            like=target.energy,
            n_iter_max=self.n_sweeps,
            observe=observe,
        )
        is_finite = ops.isfinite(run.state.share)
        errors = tl.stack(history, axis=-1)
        swept = Outcome(run.state.factors, run.stopped & is_finite, run.n_iter, errors)
        if interrupted or self.n_sweeps == self.rule.n_iter_max:
            return swept
        crawling = ~run.stopped
        if target.weights is not None:
            crawling = crawling | (weight_range(target.weights) > _STIFF)
        elif len(history) < self.n_sweeps:
            return swept
        return self._with_steps(target, swept, crawling & is_finite, watch)

    def _with_steps(
        self, target: Target, swept: Outcome, crawling: Array, watch: Watcher | None
    ) -> Outcome:
        """Continue the ``crawling`` problems by damped steps."""
        start, count = swept.factors, int(crawling.sum())
        if not count:
            return swept
        # Indices, since the host would wait each time that flags select problems.
        index = tl.argsort(~crawling * len(crawling) + ops.arange(len(crawling), crawling), 0)[
            :count
        ]
        if count < len(crawling):
            target, start = take((target, start), index)
        history = [swept.errors]

        def observe(state: Descent[Evaluation]) -> bool:
            error = put(swept.errors[:, -1], index, (state.point.cost / target.energy) ** 0.5)
            history.append(error[:, None])
            if watch is None:
                return False
            return watch(put(swept.factors, index, state.point.factors), error)

        run = descend_from(
            self.model,
            target,
            start,
            self.rule.tol,
            self.rule.n_iter_max - self.n_sweeps,
            damping=FIRST_DAMPING,
            observe=observe,
        )
        ends = run.state.point.factors, run.state.settled, swept.errors.shape[1] + run.n_iter
        factors, stopped, n_iter = put((swept.factors, swept.stopped, swept.n_iter), index, ends)
        return Outcome(factors, stopped, n_iter, tl.concatenate(history, axis=1))
