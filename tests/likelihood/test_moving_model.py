"""The moving model against its equations, and the test for a drift against its distribution."""

import numpy as np
import pytest
from helpers import assert_close, cn

import tucker_ris as tr
from tucker_ris.closed_loop.receiver import receiver_for
from tucker_ris.likelihood import Data, Family, Pair, Roles, Terms
from tucker_ris.likelihood._model.cost import evaluate
from tucker_ris.likelihood._model.evidence import stiffness_for
from tucker_ris.likelihood._model.model import Prior
from tucker_ris.likelihood._model.motion import MovingModel, doppler_basis, spectral_lines
from tucker_ris.likelihood._model.prior import penalty
from tucker_ris.likelihood._search.search import Search, find_optimum

I, J, L, N, K = 3, 4, 2, 5, 17


def moving_model(rng, offset):
    """Return a model on uneven times, with patterns of unequal moduli, and its parameters."""
    family = Family((cn(rng, K, N), cn(rng, K, N)), (I, J), np.eye(L, dtype=complex))
    clock = np.sort(np.r_[-1, rng.uniform(-1, 1, K - 2), 1])
    still = family.model(Roles.of(Terms(offset=offset)))
    model = MovingModel(still, doppler_basis(0.6, 1e-3, clock), clock)
    pairs = [Pair(cn(rng, 1, rows, N), cn(rng, 1, L, N)) for rows in (I, J)]
    pairs = [x.with_offset(cn(rng, 1, x.H.shape[1], L)) if offset else x for x in pairs]
    return model, model.from_still(still.pack(*pairs)) + model.restrict(
        0.3 * cn(rng, 1, model.size)
    )


@pytest.mark.parametrize("width", [0.15, 1.2])
def test_the_basis_has_the_covariance_of_a_flat_doppler_spectrum(width):
    clock = np.sort(np.random.default_rng(0).uniform(-1, 1, 40))
    basis = doppler_basis(width, 1e-12, clock)
    functions = spectral_lines(basis.doppler, clock) @ basis.amplitudes
    centring = np.eye(40) - 1 / 40
    kernel = centring @ np.sinc(width * (clock[:, None] - clock)) @ centring
    assert_close(functions.conj().T @ functions / 40, np.eye(functions.shape[1]), 1e-6)
    covariance = (functions * basis.variances) @ functions.conj().T
    assert_close(covariance, kernel * 40 / np.trace(kernel), 1e-4)


@pytest.mark.parametrize("offset", [False, True])
def test_each_block_has_the_fibres_of_the_still_model_on_its_path(offset):
    model, theta = moving_model(np.random.default_rng(1), offset)
    path = model.to_path(theta)
    on_path = spectral_lines(model.doppler, model.clock) @ path[0]  # One theta for each block.
    for moving, still in zip(model.fibres(theta), model.still.fibres(on_path), strict=True):
        assert_close(moving[0], np.einsum("klik->lik", still))
    assert_close(model.at_end(theta), on_path[-1:])
    assert_close(model.from_path(path, model.doppler[None]), theta)


@pytest.mark.parametrize("offset", [False, True])
def test_the_gradient_is_that_of_the_cost_with_its_prior(offset):
    rng = np.random.default_rng(2)
    model, theta = moving_model(rng, offset)
    prior = Prior(stiffness_for(model, theta, np.array([0.01])), np.zeros((1, 2)))
    data = Data(cn(rng, 1, L, I, J, K), None, np.zeros((1, K)), np.ones((1, 2)), prior=prior)
    model = model.least_squares()  # Whose variance is at its exact optimum at every point.
    step = 1e-6 * model.restrict(cn(rng, 1, model.size))
    after, before = (evaluate(model, data, theta + x).cost for x in (step, -step))
    slope = np.vdot(evaluate(model, data, theta).gradient, step).real
    assert_close((before - after)[0], 4 * slope, 1e-5)


def test_no_invisible_scale_changes_the_penalty():
    rng = np.random.default_rng(3)
    model, theta = moving_model(rng, offset=False)
    stiffness = stiffness_for(model, theta, np.array([0.01]))
    (H1, G1), (H2, G2) = model.unpack(theta)
    column, row = np.tile(cn(rng, N), model.n_functions), cn(rng, L, 1)
    scaled = model.pack(Pair(H1 * column, G1 / column * row), Pair(H2, G2 / row))
    assert_close(penalty(model, scaled, stiffness).cost, penalty(model, theta, stiffness).cost)


@pytest.mark.parametrize("hardware", [None, tr.Hardware(element_error_deg=10)])
def test_the_drift_of_a_still_link_is_a_standard_normal_whatever_its_misfit(hardware):
    protocol = tr.design_protocol(4, 2, 8, 4, 48, 2)
    channels = tr.rayleigh_channels(4, 2, 8, batch_shape=(100,), random_state=0)
    received = tr.simulate(channels, protocol, 30, 0, hardware=hardware).received
    receiver = receiver_for(protocol, single=False)
    data, _ = receiver.filter(received, None, np.ones(100))
    data = data._replace(clock=np.tile(np.linspace(-1, 1, 48), (100, 1)))
    with np.errstate(all="ignore"):
        verdict = find_optimum(Search(receiver.model, Terms(), False, 0, 8, 0), data)[1].verdict
    assert verdict.misfits.mean() == pytest.approx(float(hardware is not None), abs=0.05)
    assert abs(verdict.drift.mean()) < 0.5
    assert 0.6 < verdict.drift.std() < 1.4
