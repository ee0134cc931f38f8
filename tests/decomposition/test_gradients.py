"""Derivatives at the optimum, against finite differences of the whole call."""

from functools import reduce

import numpy as np
import pytest
import tensorly as tl
from helpers import assert_close, cn, device, host, kr, quietly

from tucker_ris.decomposition import (
    KhatriRaoCore,
    SparseCore,
    constrained_tucker,
    cp_core,
    khatri_rao_factorization,
    kronecker_factorization,
    tals,
)

pytestmark = pytest.mark.torch
REAL = pytest.mark.parametrize("real", [False, True])
STEP = 1e-2  # A fit is right to about eight digits, and the second difference loses four.


def draw(rng, real, *shape):
    return rng.normal(size=shape) if real else cn(rng, *shape)


def check(torch, fit, inputs, outputs=lambda fit: [fit.to_tensor(), fit.errors[..., -1]]):
    """Compare two derivatives along a random line with those of calls at a far finer tolerance."""
    rng, real = np.random.default_rng(5), np.isrealobj(inputs[0])
    lines = [(device(x), device(draw(rng, real, *x.shape))) for x in inputs]

    def loss(t, **options):
        result, weights = fit(*(x + t * d for x, d in lines), **options), np.random.default_rng(6)
        parts = [x * device(draw(weights, real, *x.shape) + np.zeros(())) for x in outputs(result)]
        return sum(x.real.sum() for x in parts), result

    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    value, result = loss(t)
    assert result.converged.all()
    assert_close(result.to_tensor(), loss(0.0)[1].to_tensor(), 1e-12)
    (first,) = torch.autograd.grad(value, t, create_graph=True)
    (second,) = torch.autograd.grad(first, t)
    values = np.array([float(loss(n * STEP, tol=1e-15)[0]) for n in range(-2, 3)])
    assert first.item() == pytest.approx(values @ [1, -8, 0, 8, -1] / (12 * STEP), rel=5e-3)
    curvature = values @ [-1, 16, -30, 16, -1] / (12 * STEP**2)
    assert second.item() == pytest.approx(curvature, rel=5e-3, abs=0.02)


@REAL
@pytest.mark.parametrize("kind", ["default", "earlier fit", "masked", "fixed factor", "batch"])
def test_a_known_core(torch, real, kind):
    rng, core = np.random.default_rng(0), host(cp_core(2))
    factors = [draw(rng, real, n, 2) for n in (5, 6, 4)]
    shape = (2, 5, 6, 4) if kind == "batch" else (5, 6, 4)
    tensor = np.einsum("ir,jr,kr->ijk", *factors) + 0.1 * draw(rng, real, *shape)
    options = {"random_state": 0, "mask": rng.random(shape) > 0.2 if kind == "masked" else None}
    if kind in ("earlier fit", "masked"):
        options["init"] = constrained_tucker(device(tensor), device(core), **options)

    def fit(tensor, *known, **more):
        model = (known[0], {2: known[1]}) if known else (cp_core(2),)
        return constrained_tucker(tensor, *model, **options, **more)

    check(torch, fit, [tensor, core, factors[2]] if kind == "fixed factor" else [tensor])


@REAL
@pytest.mark.parametrize("kind", ["sparse core", "weights", "known rows", "free core entries"])
def test_sparse_cores_and_what_is_known(torch, real, kind):
    rng, places = np.random.default_rng(0), ([0, 1, 2], [0, 1, 2], [0, 0, 1])
    factors = [draw(rng, real, *shape) for shape in [(6, 3), (5, 3), (4, 2)]]
    values = 2 + draw(rng, real, 3) / 4
    clean = host(SparseCore(places, (3, 3, 2), values).to_tensor([device(U) for U in factors]))
    tensor, rows = clean + 0.1 * draw(rng, real, *clean.shape), np.arange(4)[:, None] < 3

    def fit(tensor, values, C, *roots, **options):
        options |= {"init": [device(U) for U in factors], "n_restarts": 5, "random_state": 0}
        if kind == "weights":
            options["weights"] = (roots[0].conj() * roots[0]).real
        if kind in ("known rows", "free core entries"):
            options["known"] = {2: rows} if kind == "known rows" else {"core": [True, True, False]}
        return constrained_tucker(tensor, SparseCore(places, (3, 3, 2), values), {2: C}, **options)

    roots = [2 + draw(rng, real, *clean.shape) / 2] * (kind == "weights")
    check(torch, fit, [tensor, values, factors[2], *roots])


def test_vandermonde_modes(torch):
    rng = np.random.default_rng(0)
    A, B = (np.exp(1j * np.outer(range(n), turns)) for n, turns in [(6, [0.5, 2]), (5, [-1, 1])])
    tensor = np.einsum("ir,jr,kr->ijk", A, B, cn(rng, 4, 2)) + 0.1 * cn(rng, 6, 5, 4)

    def fit(tensor, **options):
        return constrained_tucker(tensor, 2, vandermonde=[0, 1], random_state=0, **options)

    check(torch, fit, [tensor])


def test_entries_that_are_held_at_zero_stay_there(torch):
    rng = np.random.default_rng(0)
    factors = [np.maximum(rng.normal(size=(n, 2)) + 0.6, 0) for n in (6, 7, 5)]
    tensor = np.einsum("ir,jr,kr->ijk", *factors) + 0.1 * rng.normal(size=(6, 7, 5))

    def fit(tensor, **options):
        return constrained_tucker(tensor, cp_core(2), non_negative=True, random_state=0, **options)

    assert any(bool((U == 0).any()) for U in fit(device(tensor)).factors)
    check(torch, fit, [tensor])


@REAL
def test_tals_from_an_earlier_fit(torch, real):
    rng, core = np.random.default_rng(0), KhatriRaoCore(2, 2)
    factors = [draw(rng, real, *shape) for shape in [(3, 2), (4, 2), (12, 4), (3, 4)]]
    tensor = host(core.to_tensor([device(U) for U in factors])) + 0.1 * draw(rng, real, 3, 4, 12, 3)
    earlier = tals(device(tensor), device(factors[2]), init=[device(U) for U in factors], tol=1e-10)
    check(torch, lambda *x, **options: tals(*x, init=earlier, **options), [tensor, factors[2]])


@REAL
@pytest.mark.parametrize("kind", ["two", "three", "masked", "earlier fit", "Kronecker"])
def test_khatri_rao_and_kronecker_factors(torch, real, kind):
    rng, sizes = np.random.default_rng(0), (3, 4, 2) if kind == "three" else (6, 4)
    matrix = reduce(kr, (draw(rng, real, n, 2) for n in sizes)) + 0.2 * draw(rng, real, 24, 2)
    options = {"mask": rng.random((24, 2)) > 0.2} if kind == "masked" else {}
    if kind == "earlier fit":
        options["init"] = khatri_rao_factorization(device(matrix), sizes)

    def fit(matrix, **more):
        if kind == "Kronecker":
            return kronecker_factorization(matrix, [(6, 2), (4, 1)], **more)
        return khatri_rao_factorization(matrix, sizes, **options, **more)

    check(torch, fit, [matrix])
    if kind != "earlier fit":  # The SVD start settles the scales, so the factors are unique.
        check(torch, fit, [matrix], lambda result: result.factors)


def test_single_precision_at_physical_scale(torch):
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr->ijk", *(cn(rng, n, 2) for n in (5, 6, 4))) + cn(rng, 5, 6, 4) / 10
    weights, gradients = device(cn(rng, 5, 6, 4)), []
    for x in (device(tensor), device(1e-15 * tensor).to(torch.complex64)):
        fit = constrained_tucker(x.requires_grad_(), cp_core(2), random_state=0)
        assert fit.factors[0].dtype == x.dtype
        gradients.append(torch.autograd.grad((fit.to_tensor() * weights).real.sum(), x)[0])
    assert_close(*gradients, 1e-3)


def test_a_fit_that_is_not_at_a_minimum_refuses_its_gradient_and_spares_the_batch(torch):
    rng = np.random.default_rng(0)
    factors = [device(rng.normal(size=(n, 2))) for n in (5, 6, 4)]
    near = tl.cp_to_tensor((None, factors))
    tensor = torch.stack([near, device(rng.normal(size=(5, 6, 4)))]).requires_grad_()
    fit = quietly(constrained_tucker, tensor, cp_core(2), init=factors, n_iter_max=1)
    assert fit.converged.tolist() == [True, False]
    (gradient,) = torch.autograd.grad(fit.to_tensor()[0].square().sum(), tensor, retain_graph=True)
    assert_close(gradient, torch.stack([2 * near, torch.zeros_like(near)]), 1e-6)
    with pytest.raises(ValueError, match=r"no gradient.*tol=0"):
        fit.to_tensor()[1].sum().backward()


@pytest.mark.parametrize("sizes", [(6, 4), (2, 3, 4)])
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # Forward mode calls it, inside torch.
def test_the_other_modes_of_torch(torch, sizes):
    rng = np.random.default_rng(0)
    matrix, line = (device(rng.normal(size=(24, 2))) for _ in range(2))

    def loss(matrix):
        return khatri_rao_factorization(matrix, sizes).to_tensor().pow(3).sum()

    gradient = torch.autograd.functional.jacobian(loss, matrix)
    assert_close(torch.func.grad(loss)(matrix), gradient)
    assert_close(torch.func.jvp(loss, (matrix,), (line,))[1], (gradient * line).sum(), 1e-6)
    matrix.requires_grad_()
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert not loss(matrix).requires_grad
