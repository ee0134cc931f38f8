"""The one-way solver's slopes and curvatures, against finite differences of its costs."""

import numpy as np
import pytest
from helpers import assert_close, cn
from one_way_links import link

from tucker_ris.one_way.channel.pattern_basis import design_of
from tucker_ris.one_way.channel.problem import OneWayProblem
from tucker_ris.one_way.channel.products import Products, regression_of
from tucker_ris.one_way.terms.alignment import TermCurvature, TermPrior, evaluate, refine
from tucker_ris.one_way.terms.definitions import SampleGrid

STEP = 1e-5


def problem_of(one):
    F, R, S, K = one.received.shape
    samples = one.received.transpose(3, 1, 2, 0).reshape(1, K, -1)
    used = np.arange(K)[None] != 2
    problem = OneWayProblem(samples * used[..., None], design_of(one.patterns, used))
    return SampleGrid(R, S, F, one.frequencies), problem


@pytest.fixture(params=["real", "complex"])
def patterns(request):
    drawn = cn(np.random.default_rng(0), 30, 5)
    return np.sign(drawn.real) if request.param == "real" else drawn


def test_the_terms_slope_is_the_gradient(patterns):
    rng, active = np.random.default_rng(1), np.ones((1, 3), bool)
    grid, problem = problem_of(link(0, F=9, antennas=(2, 2), direct_db=3, patterns=patterns))
    at = evaluate(grid, problem, active, 0.1 * rng.normal(size=(1, 3, 30)))
    way, weights = 0.1 * rng.normal(size=(1, 3, 30)), problem.design.freedom[0]
    way -= np.average(way, -1, weights, keepdims=True)  # Each term keeps its mean.
    above, below = (
        evaluate(grid, problem, active, at.values + x * way).cost for x in (STEP, -STEP)
    )
    slope = TermCurvature(grid, problem, at).slope(at.residual)
    assert (above - below) / (2 * STEP) == pytest.approx(-2 * (slope * way).sum(), 1e-6)


def test_the_prior_on_the_terms_is_a_ridge_on_their_regression_on_the_patterns(patterns):
    rng, active = np.random.default_rng(4), np.ones((1, 3), bool)
    grid, problem = problem_of(link(0, F=9, direct_db=3, patterns=patterns))
    at = evaluate(grid, problem, active, 0.1 * rng.normal(size=(1, 3, 30)))
    prior, lost = TermPrior(0.1 * rng.normal(size=(1, 3, 30)), np.array([[50, 200, 900.0]])), 2
    rows = np.delete(np.c_[patterns, np.ones(30)], lost, 0)

    def cost(values):
        away = np.delete(values - prior.without_surface, lost, 2)[0]
        parts = np.linalg.lstsq(rows, away.T)[0][:-1]
        ridge = prior.stiffness[0] @ (abs(parts) ** 2).sum(0)
        return evaluate(grid, problem, active, values).cost + ridge

    assert at.cost + prior.cost(problem, at.values) == pytest.approx(cost(at.values))
    way = 0.1 * rng.normal(size=(1, 3, 30))
    way -= np.average(way, -1, problem.design.freedom[0], keepdims=True)
    change = (cost(at.values + STEP * way) - cost(at.values - STEP * way)) / (2 * STEP)
    slope = TermCurvature(grid, problem, at, prior).downhill
    assert change == pytest.approx(-2 * (slope * way).sum(), 1e-6)


def test_the_terms_curvature_is_the_derivative_of_their_slope(patterns):
    rng, active = np.random.default_rng(2), np.ones((1, 3), bool)
    grid, problem = problem_of(
        link(0, F=9, antennas=(2, 1), snr_db=30, spread=200e-9, patterns=patterns)
    )
    at = refine(grid, problem, evaluate(grid, problem, active, np.zeros((1, 3, 30))))
    curvature = TermCurvature(grid, problem, at)
    push = curvature.slope(problem.design.residual(cn(rng, *at.residual.shape)))
    way, _ = curvature.solve(push, np.zeros(1), 1e-20, 500)
    ends = [evaluate(grid, problem, active, at.values + x * way) for x in (STEP, -STEP)]
    above, below = (TermCurvature(grid, problem, end).slope(end.residual) for end in ends)
    # Only the residual's coupling of different terms is left out, which is of the noise's size.
    assert_close((below - above) / (2 * STEP), push, 0.05)


@pytest.mark.parametrize("phases", [False, True])
def test_the_slope_along_matrices_of_rank_one_is_the_gradient(patterns, phases):
    rng = np.random.default_rng(3)
    grid, problem = problem_of(link(0, F=2, antennas=(3, 2), direct_db=3, patterns=patterns))
    products, rows = Products(grid, phases), problem.design.rows(patterns)
    regression = regression_of(problem.samples, rows)
    at = products.at(regression, cn(rng, 1, 6, 12))
    way = products.tangent(at.left, at.right, cn(rng, 1, 6, 12))
    above, below = (products.at(regression, at.columns + x * way, at).cost for x in (STEP, -STEP))
    _, slope = products.respond(rows, at, at.residual, 0.0, (0.1, 1))
    assert (above - below) / (2 * STEP) == pytest.approx(-2 * np.vdot(slope, way).real, 1e-6)
