"""Cores that are kept as their non-zeros, against dense ones, and their closed-form starts."""

import tracemalloc

import numpy as np
import pytest
import tensorly as tl
from helpers import assert_close, cn, device, host, quietly
from hypothesis import given
from hypothesis import strategies as st

import tucker_ris as tr
from tucker_ris.decomposition import SparseCore, block_term_core, constrained_tucker, cp_core
from tucker_ris.decomposition.known_core.layouts import DenseLayout, SparseLayout
from tucker_ris.decomposition.known_core.model import TuckerModel, assembled
from tucker_ris.decomposition.known_core.sweep import sweep

rngs = st.integers(0, 2**32 - 1).map(np.random.default_rng)
norm = np.linalg.norm


def product(core, factors):
    letters = "abcd"[: len(factors)]
    formula = (
        f"...{letters},{','.join('...' + x.upper() + x for x in letters)}->...{letters.upper()}"
    )
    return np.einsum(formula, core, *factors, optimize=True)


def noisy(rng, clean, level):
    return clean + level * clean.std() * cn(rng, *clean.shape)


@given(rngs, st.integers(2, 4), st.booleans(), st.booleans())
def test_a_sparse_core_has_the_products_of_its_dense_one(rng, order, weighted, long_middle):
    ranks, rows = rng.integers(1, 4, order), rng.integers(4, 7, order)
    rows[1] *= 8 if long_middle else 1
    pattern = rng.random(ranks) < 0.4
    pattern.flat[0] = True
    core, places = cn(rng, 2, *ranks) * pattern, pattern.nonzero()
    U = [cn(rng, 2, *shape) for shape in zip(rows, ranks, strict=True)]
    free = sorted(rng.permutation(order)[: rng.integers(1, order + 1)].tolist())
    data, weights = cn(rng, 2, *rows), rng.random((2, *rows)) + 0j if weighted else None
    results = []
    for layout, values in [
        (SparseLayout(pattern.shape, places, data), core[:, *places]),
        (DenseLayout(pattern.shape), core),
    ]:
        model, factors = TuckerModel(layout, free), tuple(U[m] for m in free)
        target = model.target(data, values, tuple(U[m] for m in model.fixed), weights)
        assert_close(model.tensor(target, factors), product(core, U))
        curvature = assembled(model.curvature(target, factors), rows[free], range(len(free)))
        swept = model.tensor(target, sweep(model, target, factors, least_norm=True))
        results.append([curvature, swept, *model.slopes(target, factors, data)])
    for sparse, dense in zip(*results, strict=True):
        assert_close(sparse, dense, 1e-7)


def test_a_rank_a_sparse_core_and_an_array_give_one_fit(backend):
    rng = np.random.default_rng(0)
    tensor = device(
        noisy(
            rng, product(np.eye(3)[:, None] * np.eye(3), [cn(rng, n, 3) for n in (7, 8, 6)]), 0.01
        )
    )
    cores = 3, SparseCore([np.arange(3)] * 3, (3, 3, 3)), cp_core(3)
    first, *others = (constrained_tucker(tensor, core, random_state=0) for core in cores)
    for fit in others:
        assert_close(fit.factors[1], first.factors[1], 1e-12)
    assert isinstance(first.core, SparseCore)
    assert_close(tl.tucker_to_tensor(first), others[1].to_tensor())
    assert_close(first.to_tensor(), others[1].to_tensor())


def test_values_may_differ_between_the_problems_of_a_batch(precision):
    rng, r = np.random.default_rng(0), np.arange(4)
    core = SparseCore([r, r, r // 2], (4, 4, 2), device(cn(rng, 3, 4)))
    factors = [cn(rng, 3, n, rank) for n, rank in [(7, 4), (8, 4), (5, 2)]]
    clean = product(host(core.to_dense()), factors)
    assert_close(core.to_tensor([device(U) for U in factors]), clean, 1e-5)
    tensor = device(1e-12 * noisy(rng, clean, 0.01))
    fit = constrained_tucker(tensor, core, {2: device(factors[2])}, random_state=0)
    assert host(fit.converged).all()
    assert fit.factors[0].dtype == tensor.dtype
    assert_close(1e12 * fit.to_tensor(), clean, 0.02)


def test_orthogonal_patterns_give_the_svds_of_the_slices_from_one_start(backend):
    rng, S = np.random.default_rng(0), np.fft.fft(np.eye(16))
    tensor = noisy(rng, np.einsum("in,jn,kn->ijk", cn(rng, 4, 16), cn(rng, 5, 16), S), 0.1)
    values = np.linalg.svd(np.moveaxis(tensor @ S.conj() / 4, 2, 0))[1]
    fit = constrained_tucker(device(tensor), 16, {2: device(S)}, random_state=0)
    assert (bool(fit.converged), bool(fit.suits_data), int(fit.n_starts)) == (True, True, 1)
    assert float(fit.errors[0]) == pytest.approx(norm(values[:, 1:]) / norm(tensor))


def beyond_diagonal(n_elements, group):
    i, j = np.kron(np.eye(n_elements // group), np.ones((group, group))).nonzero()
    return SparseCore([i, j, np.arange(len(i))], (n_elements, n_elements, len(i))).to_dense()


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    ("core", "has_known"),
    [
        (lambda: cp_core(9), True),
        (lambda: cp_core(5, order=4), True),
        (lambda: block_term_core([(2, 2, 1), (3, 3, 1)]), True),
        (lambda: beyond_diagonal(6, 2), True),
        (lambda: cp_core(5), False),
        (lambda: cp_core(4, order=4), False),
    ],
)
def test_closed_forms_are_exact_at_once(core, has_known, real):
    rng, core = np.random.default_rng(0), core()
    rows = [*(6, 7, 3)[: core.ndim - 1], core.shape[-1] + 1 if has_known else 2]
    factors = [cn(rng, *shape) for shape in zip(rows, core.shape, strict=True)]
    factors = [U.real if real else U for U in factors]
    fixed = {-1: factors[-1]} if has_known else None
    options = {"n_iter_max": 1, "n_restarts": 0, "random_state": 0}
    fit = quietly(constrained_tucker, product(core, factors), core, fixed, **options)
    assert fit.errors[0] < 1e-7


def test_a_fit_that_stands_clear_of_the_noise_needs_one_start_and_a_missed_component_shows(backend):
    rng = np.random.default_rng(0)
    factors = [cn(rng, 8, 24), cn(rng, 8, 24), np.exp(2j * np.pi * rng.random((24, 24)))]
    tensor, fixed = (
        device(noisy(rng, np.einsum("in,jn,kn->ijk", *factors), 0.03)),
        device(factors[2]),
    )
    fit = constrained_tucker(tensor, 24, {2: fixed}, random_state=0)
    assert (bool(fit.converged), int(fit.n_starts)) == (True, 1)
    stuck = [device(U * (np.arange(24) > 0)) for U in factors]  # Its first component has no slope.
    with pytest.warns(tr.ConvergenceWarning, match="too few starts"):
        constrained_tucker(tensor, 24, {2: fixed}, init=stuck)


def test_fewer_patterns_than_elements_need_starts_that_agree():
    rng = np.random.default_rng(0)
    factors = [cn(rng, 8, 32), cn(rng, 8, 32), cn(rng, 16, 32)]
    tensor = noisy(rng, np.einsum("in,jn,kn->ijk", *factors), 0.1)
    fit = constrained_tucker(tensor, 32, {2: factors[2]}, random_state=0)
    assert (fit.converged, fit.suits_data, fit.n_agreeing) == (True, True, 3)
    assert fit.errors[-1] < 0.08


def test_memory_does_not_grow_with_the_product_of_the_ranks():
    rng, S = np.random.default_rng(0), np.fft.fft(np.eye(256))
    tensor = np.einsum("in,kn,jn->ikj", cn(rng, 4, 256), S, cn(rng, 4, 256))
    tracemalloc.start()
    fit = constrained_tucker(tensor, 256, {1: S}, random_state=0)
    fitted, peak = fit.to_tensor(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(fitted, tensor)
    assert peak < 12 * S.nbytes
    with pytest.raises(tr.MemoryBudgetError, match="CP rank itself"):
        cp_core(4096)


def test_one_free_factor_keeps_the_digits_of_an_ill_conditioned_design():
    design = np.vander(np.linspace(0, 1, 30), 13)  # Its condition number is near 1e9.
    data = np.linalg.qr(design)[0] @ np.random.default_rng(0).normal(size=(13, 2))
    assert constrained_tucker(data, 13, {0: design}).errors[-1] < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SparseCore([[0, 2], [0, 1]], (2, 2)), r"indices\[0\] has 2, which is outside"),
        (lambda: SparseCore([[0, 1], [0, -1]], (2, 2)), r"indices\[1\] has -1"),
        (lambda: SparseCore([[0, 1], [0.5, 1]], (2, 2)), r"indices\[1\].*whole"),
        (lambda: SparseCore([[0, 1], [0]], (2, 2)), "indices must be vectors of one length"),
        (lambda: SparseCore([[0, 1]], (2, 2)), "indices must hold one array for each"),
        (lambda: SparseCore([[1, 1], [0, 0]], (2, 2)), r"\(1, 0\) twice"),
        (lambda: SparseCore([[0], [0]], (2, 0)), "shape"),
        (lambda: SparseCore([[0], [0]], (2, 2), [1, 2]), r"values must have shape \(..., 1\)"),
        (lambda: SparseCore([[0], [0]], (2, 2), [np.nan]).to_dense(), "values has 1 NaN"),
        (lambda: constrained_tucker(np.ones((3, 3)), 0), "core"),
        (lambda: constrained_tucker(np.ones((3, 3)), 2.0), "core"),
        (lambda: constrained_tucker(np.ones((3, 3)), 2, order=3), "only 2"),
    ],
)
def test_bad_cores_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
