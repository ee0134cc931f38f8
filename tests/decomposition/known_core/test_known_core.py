"""The compressed solver and its verdict, the sign constraint, Kronecker products and the cores."""

import numpy as np
import pytest
import tensorly as tl
from helpers import assert_close, cn, device, host, kron, quietly
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

import tucker_ris as tr
from tucker_ris.decomposition import (
    KroneckerFactorization,
    block_term_core,
    constrained_tucker,
    cp_core,
    kronecker_factorization,
)
from tucker_ris.decomposition.known_core.gauss_newton import solve_damped
from tucker_ris.decomposition.known_core.layouts import DenseLayout, SparseLayout
from tucker_ris.decomposition.known_core.model import TuckerModel, assembled

rngs = st.integers(0, 2**32 - 1).map(np.random.default_rng)
REAL = pytest.mark.parametrize("real", [False, True])


def draw(rng, real, *shape):
    return rng.normal(size=shape) if real else cn(rng, *shape)


def product(core, factors):
    return np.einsum("...abc,...ia,...jb,...kc->...ijk", host(core), *map(host, factors))


def noisy(rng, tensor, level=0.01):
    noise = draw(rng, np.isrealobj(tensor), *tensor.shape)
    return tensor + level * noise * np.linalg.norm(tensor) / np.linalg.norm(noise)


@REAL
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("free", [(0, 1, 2), (0, 2), (1,)])
@pytest.mark.parametrize("kind", ["dense", "block terms", "CP", "many non-zeros"])
def test_the_normal_equations_and_their_step_are_the_jacobians(real, masked, free, kind):
    rng = np.random.default_rng(0)
    pattern = {"dense": np.ones((3, 4, 2)), "block terms": block_term_core([(2, 2, 1)] * 2)}
    core = pattern.get(kind, cp_core(3) if kind == "CP" else rng.random((3, 4, 3)) < 0.5)
    core = core * draw(rng, real, *core.shape)
    rows = [n + extra for n, extra in zip(core.shape, (1, 3, -1), strict=True)]
    U = [draw(rng, real, *size) for size in zip(rows, core.shape, strict=True)]
    shape = product(core, U).shape
    seen = (np.maximum(rng.random(shape) - 0.3, 0) if masked else np.ones(shape)).astype(core.dtype)
    columns = [
        (seen * product(core, [*U[:m], unit.reshape(U[m].shape), *U[m + 1 :]])).ravel()
        for m in free
        for unit in np.eye(U[m].size)
    ]
    J, residual = np.transpose(columns), seen * draw(rng, real, *shape)
    normal, slope = J.conj().T @ J, J.conj().T @ residual.ravel()

    places, factors = core.nonzero(), tuple(U[m][None] for m in free)
    layout = DenseLayout(core.shape) if kind == "dense" else SparseLayout(core.shape, places, core)
    model, stored = TuckerModel(layout, free), core if kind == "dense" else core[places]
    fixed = tuple(U[m][None] for m in model.fixed)
    target = model.target(residual[None], stored[None], fixed, seen[None] ** 2 if masked else None)
    curvature = model.curvature(target, factors)
    slopes = model.slopes(target, factors, (seen * residual)[None])
    assert_close(assembled(curvature, [rows[m] for m in free], range(len(free)))[0], normal)
    assert_close(np.concatenate([x.ravel() for x in slopes]), slope)
    ridges = [np.full((1, x.shape[2]), 0.1) for x in factors]
    steps = solve_damped(curvature, ridges, [x[..., None] for x in slopes], {})
    step = np.linalg.solve(normal + 0.1 * np.eye(len(normal)), slope)
    assert_close(np.concatenate([x.ravel() for x in steps]), step)


@REAL
def test_block_terms_in_a_batch_at_physical_scale(precision, real):
    rng, core = np.random.default_rng(0), block_term_core([(2, 2, 1), (1, 1, 1)])
    clean = product(
        core, [draw(rng, real, 3, n, r) for n, r in zip((7, 8, 6), core.shape, strict=True)]
    )
    tensor = device(1e-12 * np.stack([noisy(rng, x) for x in clean]))
    fit = constrained_tucker(tensor, core, random_state=0)
    assert fit.reason.tolist() == [tr.Status.CONVERGED.reason] * 3
    assert fit.factors[0].dtype == tensor.dtype
    assert (host(fit.errors)[:, -1] < 0.01).all()
    assert_close(1e12 * fit.to_tensor(), clean, 0.02)


def test_nearly_parallel_columns_are_recovered():
    rng, mixing = np.random.default_rng(0), np.linalg.cholesky(0.9 + 0.1 * np.eye(4)).T
    factors = [np.linalg.qr(rng.normal(size=(20, 4)))[0] @ mixing for _ in range(3)]
    fit = constrained_tucker(
        noisy(rng, product(cp_core(4), factors), 1e-3), cp_core(4), random_state=0
    )
    cosines = abs(factors[0].T @ fit.factors[0]) / np.linalg.norm(fit.factors[0], axis=0)
    assert fit.converged
    assert (cosines.max(1) > 0.999).all()


@pytest.mark.parametrize("level", [0, 0.01])
@pytest.mark.parametrize("n_restarts", [0, 3])
def test_right_fits_converge_and_local_minima_do_not(level, n_restarts):
    rng = np.random.default_rng(1)
    core, factors = rng.normal(size=(8, 3, 4, 3)), [rng.normal(size=(8, 9, r)) for r in (3, 4, 3)]
    core[0, 2], core[0, :, 3], core[0, :, :, 2], core[0, 2, 3, 2] = 0, 0, 0, 1
    tensor = np.stack([noisy(rng, x, level) for x in product(core, factors)])
    best = constrained_tucker(tensor, core, init=factors, order=3)
    starts = [rng.normal(size=U.shape) for U in factors]
    for U in starts:  # The first core's last block has no slope from here, so that start sticks.
        U[0, :, -1] = 0
    options = {"n_restarts": n_restarts, "n_iter_max": 100, "random_state": 0}
    fit = quietly(constrained_tucker, tensor, core, init=starts, **options)
    wrong = fit.errors[:, -1] > 1.1 * best.errors[:, -1] + 1e-6
    assert best.converged.all()
    assert wrong[0] or n_restarts
    assert not fit.converged[wrong].any()


@pytest.mark.parametrize(("modes", "masked"), [(True, False), ([0, -1], False), (True, True)])
def test_non_negative_factors(backend, modes, masked):
    rng = np.random.default_rng(0)
    factors = [np.maximum(rng.normal(size=(n, 3)) + 0.3, 0) for n in (9, 8, 10)]
    factors[1] -= 0.5 * (modes is not True)
    tensor = noisy(rng, product(cp_core(3), factors))
    mask = rng.random(tensor.shape) > 0.2 if masked else None
    fit = constrained_tucker(
        device(tensor), cp_core(3), non_negative=modes, mask=mask, random_state=0
    )
    assert fit.converged
    assert [bool((x >= 0).all()) for x in fit.factors] == [True, modes is True, True]
    assert_close(fit.to_tensor(), tensor, 0.02)


@given(rngs)
def test_one_non_negative_factor_is_scipys_nnls(rng):
    design, data = rng.normal(size=(7, 3)), rng.normal(size=(7, 2))
    fit = constrained_tucker(
        data, np.eye(3), {0: design}, non_negative=True, tol=1e-14, random_state=0
    )
    assert np.allclose(fit.factors[1], [nnls(design, x)[0] for x in data.T], atol=1e-5)


@given(
    rngs,
    st.booleans(),
    st.lists(st.tuples(st.integers(1, 3), st.integers(1, 3)), min_size=2, max_size=3),
)
def test_a_kronecker_product_is_recovered(backend, rng, real, shapes):
    matrices = np.stack([kron(*(draw(rng, real, *shape) for shape in shapes)) for _ in range(2)])
    fit = kronecker_factorization(device(matrices), shapes)
    assert_close(fit.to_tensor(), matrices)
    assert_close(kron(*(host(x)[1] for x in fit.factors)), matrices[1])


@given(rngs)
def test_two_kronecker_factors_are_optimal(rng):
    matrix = cn(rng, 6, 8)
    blocks = [
        matrix[3 * i : 3 * i + 3, 2 * j : 2 * j + 2].ravel() for i in range(2) for j in range(4)
    ]
    fit = KroneckerFactorization([(2, 4), (3, 2)]).fit_transform(matrix)
    left = np.linalg.norm(tl.tenalg.kronecker(fit.factors) - matrix)
    assert left == pytest.approx(np.linalg.norm(np.linalg.svd(blocks)[1][1:]))


def test_a_kronecker_product_with_holes_and_a_start():
    rng, shapes = np.random.default_rng(0), [(3, 3), (4, 2)]
    matrix = kron(*(cn(rng, *shape) for shape in shapes))
    seen = rng.random(matrix.shape) > 0.2
    fit = kronecker_factorization(np.where(seen, matrix, np.nan), shapes, mask=seen)
    assert_close(fit.to_tensor(), matrix, 1e-7)
    assert kronecker_factorization(matrix, shapes, init=fit, n_iter_max=1).errors[-1] < 1e-7


def test_the_cores_give_their_models():
    rng = np.random.default_rng(0)
    A, B, C = (cn(rng, 5, r) for r in (3, 3, 2))
    terms = [
        np.multiply.outer(A[:, at] @ B[:, at].T, c)
        for at, c in zip(([0, 1], [2]), C.T, strict=True)
    ]
    assert_close(product(block_term_core([(2, 2, 1), np.ones((1, 1, 1))]), [A, B, C]), sum(terms))
    assert_close(product(cp_core(3), [A, B, A]), tl.cp_to_tensor((None, [A, B, A])))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: block_term_core([(2, 3, 2)]), "as an array"),
        (lambda: block_term_core((2, 2, 1)), "each term"),
        (lambda: block_term_core([(2, 2), (2, 2, 1)]), "same number"),
        (
            lambda: kronecker_factorization(np.ones((6, 4)), [(2, 2), (2, 2)]),
            r"multiply to \(4, 4\)",
        ),
        (lambda: kronecker_factorization(np.ones((6, 4)), [2, 3]), "pair"),
        (
            lambda: constrained_tucker(1j * np.ones((3, 3)), np.eye(2), non_negative=True),
            "real data",
        ),
        (
            lambda: constrained_tucker(
                np.ones((3, 3)), np.eye(2), {0: np.eye(3, 2)}, non_negative=[0]
            ),
            "free modes",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("package", "kind"),
    [
        ("pandas", "DataFrame"),
        ("xarray", "DataArray"),
        ("sparse", "COO"),
        ("scipy.sparse", "csr_array"),
    ],
)
def test_other_arrays_are_refused_with_the_remedy(package, kind):
    make, matrix = getattr(pytest.importorskip(package), kind), np.kron(np.eye(2), np.ones((2, 3)))
    given = getattr(make, "from_numpy", make)(matrix)
    with pytest.raises(ValueError, match="to_backend"):
        kronecker_factorization(given, [(2, 2), (2, 3)])
    assert_close(tr.to_backend(given), matrix, 0)
