"""The damped step, the search over starts and the order of statuses, which all solvers share."""

from typing import NamedTuple

import numpy as np
import tensorly as tl
from scipy.optimize import least_squares

from tucker_ris import Status
from tucker_ris.backend import ops, to_numpy
from tucker_ris.inference import PRECEDENCE, best_of_starts, gravest
from tucker_ris.tenalg import Trial, descend, promised_drop, start_descent

TIMES = np.linspace(0, 2, 9)


class Point(NamedTuple):
    x: object
    cost: object


def fit_decays(samples, n_iter_max=50):
    """Fit exp(x t), with a complex x for each row, from x = 0."""
    times = tl.tensor(TIMES + 0j)

    def evaluate(samples, x):
        return Point(x, ops.energy(samples - tl.exp(x * times)))

    def try_step(samples, point, damping):
        fitted = tl.exp(point.x * times)
        curvature = ops.energy(times * fitted)[:, None]
        slope = ops.vecdot(times * fitted, samples - fitted)[:, None]
        ridge = damping[:, None] * curvature
        step = slope / (curvature + ridge)
        promised = promised_drop(step, slope, ridge)
        return Trial(evaluate(samples, point.x + step), promised, promised < 1e-14)

    samples = tl.tensor(samples)
    start = start_descent(evaluate(samples, ops.zeros((len(samples), 1), samples)))
    return descend(try_step, samples, start, n_iter_max=n_iter_max)


def noisy_decays():
    noise = np.random.default_rng(0).normal(size=(3, 9, 2)) @ [0.05, 0.05j]
    return np.exp(np.array([[-1 + 1j], [2.5 + 0.1j], [0.1]]) * TIMES) + noise


def test_damped_steps_reach_scipys_optimum(backend):
    samples = noisy_decays()
    run = fit_decays(samples)
    assert to_numpy(run.state.settled).all()
    for row, found in zip(samples, to_numpy(run.state.point.x)[:, 0], strict=True):
        best = least_squares(
            lambda x, row=row: (row - np.exp(complex(*x) * TIMES)).view(float), [0, 0], ftol=1e-14
        )
        assert abs(found - complex(*best.x)) < 1e-6


def test_a_step_that_overshoots_is_refused():
    samples = noisy_decays()[1:2]
    state = fit_decays(samples, 1).state
    assert state.point.x[0, 0] == 0
    assert state.damping[0] > start_descent(state.point).damping[0]
    assert not state.settled[0]


def test_data_that_are_not_finite_end_unsettled_and_spare_the_others():
    samples = noisy_decays()
    samples[0] = np.nan
    run = fit_decays(samples)
    assert run.state.settled.tolist() == [False, True, True]
    assert run.n_iter[0] == 1


def test_starts_vote_for_the_cheapest_fit_and_stop_when_they_agree(backend):
    nan = float("nan")
    costs = tl.tensor(np.array([[1, 1, 1, 0, 0], [5, 2, nan, 2, 2.05], [nan, 4, 3, 2, 1.0]]))
    best = best_of_starts(
        lambda costs, n: Point(costs[:, n] > 0, costs[:, n]), costs, range(5), tie=0.1
    )
    assert to_numpy(best.fit.cost).tolist() == [1, 2, 1]
    assert to_numpy(best.n_starts).tolist() == [3, 5, 5]
    assert to_numpy(best.votes.confirmed).tolist() == [True, True, False]
    assert to_numpy(best.votes.rival_cost).tolist() == [np.inf, 5, 2]


def test_every_status_has_one_place_in_the_order():
    assert sorted(PRECEDENCE) == sorted(Status)


def test_the_gravest_finding_is_reported(backend):
    codes = ops.arange(4, tl.tensor(np.zeros(1)))
    findings = {Status.SLIPPED_LOG: codes == 3, Status.UNDETERMINED: codes > 0}
    assert to_numpy(gravest(findings)).tolist() == [0, 7, 7, 26]
    assert to_numpy(gravest(findings, codes)).tolist() == [0, 7, Status.POOR_FIT, 26]
