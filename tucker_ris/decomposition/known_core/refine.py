"""From a start to its optimum, on the full tensor: sweeps first, and damped steps if they crawl."""

import math
from dataclasses import replace
from functools import partial

import tensorly as tl

from ...backend import Array, get_config, ops
from ...tenalg import FIRST_DAMPING, Descent, put, squared_norm, take
from .._alternating import Outcome, Solver, Watcher, alternate
from .._stopping import StoppingRule
from .gauss_newton import DampedIterate, Target, descend_from, step_bytes, step_operations
from .model import Factors, TuckerModel
from .sweep import sweep, sweep_operations

_LEAST_SWEEPS = 2  # So many show whether a start is at its optimum already.
_USUAL_STEPS = 10  # Of a descent. Sweeps go on until they have cost as much as these would.
_MOST_SWEEPS = 2000  # Where those steps would cost more sweeps than this, none is ever solved for.
_SWEEP_CALLS = 1e7  # What a sweep's calls cost beside its arithmetic, in operations.


class Refiner:
    """Improves starts for one model, by one stopping rule."""

    def __init__(
        self,
        model: TuckerModel,
        target: Target,
        non_negative: list[int],
        rule: StoppingRule,
        sweeps_only: bool,
    ) -> None:
        self.model, self.non_negative, self.rule = model, non_negative, rule
        data, masked = target.data, target.weights is not None
        shapes = model.shapes(target.core, data)
        ranks = [rank for _, rank in shapes]
        largest = math.prod(map(max, data.shape[1:], target.core.shape[1:]))
        self.sweep_bytes = 4 * (max(ranks) if masked else 1) * largest * data.dtype.itemsize
        self.step_bytes = step_bytes(shapes, data, masked)
        one_sweep = sweep_operations(shapes, data) + _SWEEP_CALLS
        n_sweeps = _LEAST_SWEEPS + int(_USUAL_STEPS * step_operations(shapes) / one_sweep)
        # Whether the equations of a step can be solved, in memory and in reasonable time.
        self.can_step = self.step_bytes <= get_config().memory_budget and n_sweeps < _MOST_SWEEPS
        takes_steps = self.can_step and not sweeps_only
        self.n_sweeps = min(n_sweeps, rule.n_iter_max) if takes_steps else rule.n_iter_max

    def __call__(self, target: Target, start: Factors, watch: Watcher | None) -> Outcome:
        """Refine a start. Both stages count as iterations, and are watched alike."""
        update = partial(sweep, self.model.free, self.non_negative)
        solver = Solver(update, replace(self.rule, n_iter_max=self.n_sweeps), self.sweep_bytes)
        interrupted = False

        def watch_sweeps(factors: Factors, error: Array) -> bool:
            nonlocal interrupted
            return (interrupted := watch is not None and watch(factors, error))

        known = target.core, target.weights
        swept = alternate(solver, target.data, known, start, watch and watch_sweeps)
        crawling = ~swept.stopped & ops.isfinite(swept.errors[:, -1])
        if interrupted or self.n_sweeps == self.rule.n_iter_max or not bool(crawling.any()):
            return swept
        return self._with_steps(target, swept, crawling, watch)

    def _with_steps(
        self, target: Target, swept: Outcome, crawling: Array, watch: Watcher | None
    ) -> Outcome:
        """Continue the ``crawling`` problems by damped steps."""
        start = swept.factors
        if not bool(crawling.all()):
            target, start = take((target, start), crawling)
        energy = squared_norm(target.data, self.model.order) + ops.tiny(target.data)
        history = [swept.errors]

        def observe(state: Descent[DampedIterate]) -> bool:
            error = put(swept.errors[:, -1], crawling, (state.point.cost / energy) ** 0.5)
            history.append(error[:, None])
            if watch is None:
                return False
            return watch(put(swept.factors, crawling, state.point.factors), error)

        run = descend_from(
            self.model,
            target,
            start,
            self.rule.tol,
            self.rule.n_iter_max - self.n_sweeps,
            damping=FIRST_DAMPING,
            non_negative=self.non_negative,
            observe=observe,
        )
        ends = run.state.point.factors, run.state.settled, self.n_sweeps + run.n_iter
        factors, stopped, n_iter = put((swept.factors, swept.stopped, swept.n_iter), crawling, ends)
        return Outcome(factors, stopped, n_iter, tl.concatenate(history, axis=1))
