"""The prior across antennas: each element's matrix is the product of two vectors."""

from functools import partial

from ...backend import Array, ops
from ...tenalg import adjoint, apply_where, choose, squared_norm
from ..channel.alike import has_twins
from ..channel.least_squares import n_switched
from ..channel.pattern_basis import PatternBasis
from ..channel.problem import ChannelColumns, OneWayFit, OneWayModel, OneWayProblem
from ..channel.products import ERROR_EFFORT, Products, is_refuted, regression_of, shrunk
from ..terms.definitions import PHASE, SampleGrid
from .rank_one_few_blocks import fit_few_blocks

_FEW_SPARE = 4  # With fewer spare blocks, least squares is a poor start for matrices of rank one.


def _constrain(grid: SampleGrid, design: PatternBasis, free: OneWayFit) -> OneWayFit:
    """Improve a least-squares fit by the constraint, unless the data refute it."""
    B, width = design.strengths.shape
    N, products = design.centre.shape[1], Products(grid)
    # In the design's coordinates the regression has at most N + 1 rows, however many blocks.
    rows = ops.zeros((B, width, N + 1), design.directions)
    rows[:, :-1, :-1] = adjoint(design.directions)
    rows[:, -1, -1] = 1
    rows = rows * design.strengths[..., None]
    coordinates = ops.matmul(rows, free.estimate.columns)
    point = products.fit(regression_of(coordinates, rows), shrunk(design, coordinates, free.level))
    errors = products.errors(
        rows, point, ops.matmul(rows[:, None], free.estimate.errors), ERROR_EFFORT
    )
    constrained = free.improved(ChannelColumns(point.columns, errors))._replace(
        rank_one=~free.rank_one, n_iter=free.n_iter + point.n_iter
    )
    n_constraints = design.rank * grid.size - products.n_unknowns(design.rank, False)
    # The terms' error is in the free columns too, and the constraint takes part of it out.
    expected = squared_norm(ops.matmul(rows[:, None], free.estimate.errors - errors), 2).mean(-1)
    excess = point.cost - ops.at_least(expected - n_constraints * free.level, 0.0)
    return choose(is_refuted(excess, n_constraints, free, design), free, constrained)


class RankOnePrior:
    """It improves least squares, and needs several antennas at both ends."""

    def __init__(self, model: OneWayModel) -> None:
        self._model = model

    def improve(self, problem: OneWayProblem, aligned: Array, fit: OneWayFit) -> OneWayFit:
        model, design = self._model, problem.design
        if min(model.grid.R, model.grid.S) == 1 or has_twins(model.patterns):
            return fit  # The sum of two elements that were switched together has no rank one.
        n_other_terms = fit.active.sum(-1) - ops.to_index(fit.active[:, PHASE])
        unknowns = Products(model.grid).n_unknowns(n_switched(model, problem), False)
        has_room = design.n_used * model.grid.size > unknowns
        few = (n_other_terms == 0) & has_room & ((design.n_spare < _FEW_SPARE) | ~fit.determined)
        searched = apply_where(few, partial(fit_few_blocks, model), problem, fit, otherwise=fit)
        enough = ~few & fit.determined & fit.comparison.is_clear
        return apply_where(enough, partial(_constrain, model.grid), design, fit, otherwise=searched)
