"""The structured solver's pieces against numerical derivatives, and its radio-free front door."""

import itertools

import numpy as np
import pytest
import tensorly as tl
from helpers import assert_close, cn, device, host, quietly

import tucker_ris as tr
from tucker_ris.decomposition import khatri_rao_tucker
from tucker_ris.likelihood import Data, Family, Roles, Terms
from tucker_ris.likelihood._model.cost import evaluate
from tucker_ris.likelihood._model.fisher import Fisher
from tucker_ris.likelihood._model.fisher_matrix import fisher_matrix, to_real
from tucker_ris.likelihood._search.step import begin, climb
from tucker_ris.likelihood._thresholds import CAREFUL
from tucker_ris.likelihood._verdict.diagnosis import TESTS, diagnose

I, J, K, L, R1, R2 = 4, 5, 30, 3, 2, 3
EVERY_MODEL = pytest.mark.parametrize(
    ("offset", "phases", "fixed", "coupled"), list(itertools.product([False, True], repeat=4))
)


def noisy_problems(offset, phases, fixed, coupled, count=1):
    """Return a model, data that lost two blocks, and the true parameters."""
    rng = np.random.default_rng(0)
    root = np.eye(L) + 0.3 * coupled * cn(rng, L, L)
    family = Family((cn(rng, K, R1), cn(rng, K, R2)), (I, J), np.linalg.inv(root @ root.conj().T))
    model = family.model(Roles.of(Terms(offset, phases), (fixed, False)))
    pairs = model.unpack(cn(rng, count, model.size) / 2)
    if offset:
        parts = [pair.split(rank) for pair, rank in zip(pairs, (R1, R2), strict=True)]
        pairs = [pair.with_offset(2 * D) for pair, D in parts]
    a, b = model.fibres(theta := model.pack(*pairs))
    a = a * np.exp(1j * phases * rng.normal(size=K))
    b = b + 0.02 * cn(rng, *b.shape)
    W = np.einsum("lm,bmijk->blijk", root, 0.01 * cn(rng, count, L, I, J, K))
    unknown = np.full((count, 2), np.inf)
    data = Data(a[:, :, :, None] * b[:, :, None] + W, None, np.zeros((count, K)), unknown)
    return model, data.without(np.tile(np.arange(K) % 15 == 4, (count, 1))), theta


@EVERY_MODEL
def test_gradient_is_that_of_the_cost(offset, phases, fixed, coupled):
    model, data, theta = noisy_problems(offset, phases, fixed, coupled)
    rng = np.random.default_rng(1)
    theta = theta * (1 + 0.01 * cn(rng, *theta.shape))
    point = evaluate(model, data, theta)
    for _ in range(20):
        point = evaluate(model, data, theta, point.site)
    step = 1e-7 * point.gradient / abs(point.gradient).max() * rng.random(theta.shape)
    up, down = (evaluate(model, data, theta + s, point.site).cost for s in (step, -step))
    # The cost counts nu's degrees of freedom but not sigma2's, so sigma2 is not quite stationary.
    assert (down - up) / 4 == pytest.approx(np.vdot(point.gradient, step).real, rel=0.05)


@EVERY_MODEL
def test_the_operator_is_the_matrix(offset, phases, fixed, coupled):
    model, data, theta = noisy_problems(offset, phases, fixed, coupled)
    fisher = Fisher(model, evaluate(model, data, theta).site, J)
    change = cn(np.random.default_rng(1), 1, model.size) * (1 if model.free is None else model.free)
    assert_close(to_real(fisher.apply(change)), to_real(change) @ fisher_matrix(fisher)[0])


@pytest.mark.parametrize("options", [(False,) * 4, (True,) * 4, (False, False, False, True)])
def test_right_fits_raise_no_false_alarm(options):
    model, data, theta = noisy_problems(*options, count=200)
    state, _ = climb(model, data, begin(model, data, theta), CAREFUL, 100)
    verdict = diagnose(model, data, state.point, state.settled)
    assert [test.name for test, x in zip(TESTS, verdict.failed.T, strict=True) if x.any()] == []
    assert verdict.misfit.mean() == pytest.approx(1, abs=0.3)


def literal(rng, offset=0, phases=0, real=False):
    """Return a tensor from the model's equation, and its ingredients."""
    shapes = (I, R1), (J, R2), (L, R1), (L, R2), (K, R1), (K, R2), (I, L), (J, L)
    A, B, G1, G2, S1, S2, D1, D2 = (rng.normal(size=s) if real else cn(rng, *s) for s in shapes)
    angles = phases * rng.normal(size=K)
    a = np.einsum("in,kn,ln->ikl", A, S1, G1) + offset * D1[:, None]
    b = np.einsum("jn,kn,ln->jkl", B, S2, G2) + offset * D2[:, None]
    tensor = a[:, None] * b[None]
    return tensor if real else tensor * np.exp(1j * angles)[:, None], (S1, S2), (A, B), angles


@pytest.mark.parametrize(("offset", "phases"), [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_auto_finds_the_terms_and_the_result_rebuilds_the_tensor(backend, offset, phases):
    tensor, fixed, _, angles = literal(np.random.default_rng(2), offset, phases)
    fixed = [device(S) for S in fixed]
    fit = khatri_rao_tucker(device(tensor), fixed, offset="auto", phases="auto", random_state=0)
    assert fit.converged
    assert (fit.offsets is not None, fit.phases is not None) == (offset, phases)
    assert_close(fit.to_tensor(), tensor, 1e-9)
    core, factors = fit
    assert_close(
        np.einsum("abcd,ia,jb,kc,ld->ijkl", *map(host, (core, *factors)), optimize=True),
        tensor,
        1e-9,
    )
    if phases:
        assert_close(np.exp(1j * host(fit.phases)), np.exp(1j * (angles - angles[0])), 1e-8)
    again = khatri_rao_tucker(device(tensor), fixed, init=fit, offset="auto", phases="auto")
    assert again.converged
    assert_close(again.to_tensor(), tensor, 1e-9)


@pytest.mark.parametrize("real", [False, True])
def test_a_known_factor_stays_and_unseen_indices_are_completed(real):
    tensor, fixed, (A, _), _ = literal(np.random.default_rng(3), offset=1, real=real)
    seen = np.arange(K) % 4 > 0
    gappy = np.where(seen[:, None], tensor, np.nan)
    for mask in (seen, ~np.isnan(gappy)):
        fit = khatri_rao_tucker(
            gappy, fixed, offset=True, known_factors=(A, None), mask=mask, random_state=0
        )
        assert fit.converged
        np.testing.assert_array_equal(fit.factors[0], A)
        assert_close(tl.tucker_to_tensor(fit), tensor, 1e-9)
    with pytest.raises(ValueError, match="all entries of one index k"):
        khatri_rao_tucker(tensor, fixed, mask=np.random.default_rng(0).random(tensor.shape) < 0.9)


def test_a_term_that_is_not_allowed_is_named():
    rng = np.random.default_rng(4)
    for options, status in [((0.1, 0), "OMITTED_OFFSET"), ((0, 0.1), "OMITTED_PHASES")]:
        tensor, fixed, _, _ = literal(rng, *options)
        noisy = tensor + 0.01 * cn(rng, *tensor.shape)
        assert quietly(khatri_rao_tucker, noisy, fixed, random_state=0).status == tr.Status[status]
