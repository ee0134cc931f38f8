"""What users of TensorLy expect of a decomposition: results, starts, masks and gradients."""

import numpy as np
import pytest
import tensorly as tl
from helpers import assert_close, cn, device, host, kr, quietly
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

import tucker_ris as tr
from tucker_ris import decomposition as dec
from tucker_ris.decomposition import (
    KhatriRaoCore,
    constrained_tucker,
    khatri_rao_factorization,
    tals,
)

REAL = pytest.mark.parametrize("real", [False, True])


def draw(rng, real, *shape):
    return rng.normal(size=shape) if real else cn(rng, *shape)


def tucker(seed, real=False, ranks=(3, 2, 4), sizes=(7, 6, 5)):
    rng = np.random.default_rng(seed)
    core = draw(rng, real, *ranks)
    factors = [draw(rng, real, *shape) for shape in zip(sizes, ranks, strict=True)]
    letters = "abcd"[: len(ranks)]
    formula = f"{letters},{','.join(x.upper() + x for x in letters)}->{letters.upper()}"
    return np.einsum(formula, core, *factors), core, factors


@REAL
@pytest.mark.parametrize(
    ("ranks", "sizes", "mode"),
    [((3, 2, 4), (7, 6, 5), m) for m in range(3)] + [((2, 3, 2, 3), (5, 6, 4, 5), 0)],
)
def test_defaults_solve_noise_free_problems(real, ranks, sizes, mode):
    problems = [tucker(seed, real, ranks, sizes) for seed in range(100, 134)]
    tensor, core = (np.stack([p[i] for p in problems]) for i in (0, 1))
    fixed = {mode: np.stack([p[2][mode] for p in problems])}
    fit = constrained_tucker(tensor, core, fixed, order=len(ranks), random_state=0)
    error = np.linalg.norm((fit.to_tensor() - tensor).reshape(len(tensor), -1), axis=1)
    assert (error < 1e-6).mean() >= 0.97


def test_history_is_that_of_the_start_that_won_and_an_exact_fit_ends_the_search():
    rng, seen = np.random.default_rng(0), []
    factors = [rng.normal(size=(n, 3)) for n in (7, 6, 5)]
    tensor, core = tl.cp_to_tensor((None, factors)), dec.cp_core(3)
    # A component that is zero in every factor has no slope, so this start sticks on any machine.
    options = {"init": [U * [1, 1, 0] for U in factors], "random_state": 0}
    first = quietly(constrained_tucker, tensor, core, **options)
    best = constrained_tucker(
        tensor, core, n_restarts=9, callback=lambda _, e: seen.append(e), **options
    )
    assert first.errors[-1] > 1e-3 > 1e-10 > best.errors[-1]
    assert 1 < best.n_starts < 10
    assert_close(np.array(seen[: first.n_iter]), first.errors, 0)
    assert_close(np.array(seen[-best.n_iter :]), best.errors, 0)
    assert best.n_iter == len(best.errors)
    stuck = quietly(constrained_tucker, tensor, core, init=first, n_iter_max=5)
    assert first.errors[-1] * (1 + 1e-12) >= stuck.errors[-1] > 1e-3


def test_results_are_tensorlys_pairs(backend):
    tensor, core, factors = tucker(0)
    fit = constrained_tucker(device(tensor), device(core), {-1: device(factors[2])}, random_state=0)
    assert_close(tl.tucker_to_tensor(fit), tensor, 1e-8)
    assert_close(TuckerTensor(fit).to_tensor(), fit.to_tensor())
    assert_close(fit[0], core, 0)

    A, B = factors[0], cn(np.random.default_rng(0), 5, 3)
    krf = khatri_rao_factorization(device(kr(A, B)), (7, 5))
    weights, found = krf
    assert (host(weights).tolist(), found) == ([1, 1, 1], krf.factors)
    assert_close(tl.cp_to_tensor(krf), A @ B.T)
    assert_close(krf.to_tensor(), kr(A, B))

    rng = np.random.default_rng(0)
    Q, S = device(cn(rng, 3, 4, 9, 2)), device(cn(rng, 9, 6))
    implicit = tals(Q, S, KhatriRaoCore(2, 3), n_iter_max=3, tol=0, random_state=0)
    assert_close(tl.tucker_to_tensor(implicit), implicit.to_tensor())
    error = np.linalg.norm(host(implicit.to_tensor() - Q)) / np.linalg.norm(host(Q))
    assert float(implicit.errors[-1]) == pytest.approx(error)


def test_results_have_the_shape_of_their_data():
    rng = np.random.default_rng(0)
    tensor, core, factors = tucker(0)
    A, B, matrices = cn(rng, 2, 3), cn(rng, 4, 5), cn(rng, 2, 12, 5)
    known, Q = (cn(rng, 9, 1), cn(rng, 9, 2)), cn(rng, 2, 3, 4, 9, 2)
    for fit, data in [
        (constrained_tucker(np.stack([tensor] * 2), core, init=factors), np.stack([tensor] * 2)),
        (khatri_rao_factorization(matrices, (3, 4)), matrices),
        (dec.kronecker_factorization(np.kron(A, B), [A.shape, B.shape]), np.kron(A, B)),
        (tals(Q, cn(rng, 9, 4), n_iter_max=1, tol=0), Q),
        (quietly(dec.khatri_rao_tucker, Q, known, n_iter_max=1, n_restarts=0), Q),
    ]:
        assert fit.shape == data.shape == fit.to_tensor().shape
        assert np.shape(fit.reason) == np.shape(fit.status) == np.shape(fit.converged)


def test_a_kronecker_result_unpacks_as_its_factors():
    rng, shapes = np.random.default_rng(0), [(2, 3), (4, 2), (3, 3)]
    matrix = tl.tenalg.kronecker([cn(rng, *shape) for shape in shapes])
    A, B, C = fit = dec.kronecker_factorization(matrix, shapes)
    assert_close(np.kron(np.kron(A, B), C), matrix)
    assert_close(tl.tenalg.kronecker(fit), matrix)
    assert (len(fit), fit[-1] is C) == (3, True)


@pytest.mark.parametrize("masked", [False, True])
def test_the_svd_start_needs_no_random_numbers(backend, masked):
    rng = np.random.default_rng(0)
    tensor = tl.cp_to_tensor((None, [device(cn(rng, n, 2)) for n in (6, 7, 8)]))
    options = {"init": "svd", "mask": rng.random((6, 7, 8)) > 0.2 if masked else None}
    one, two = (
        constrained_tucker(tensor, dec.cp_core(2), random_state=n, **options) for n in (0, 1)
    )
    assert (bool(one.converged), int(one.n_starts)) == (True, 1)
    assert_close(one.factors[1], two.factors[1], 1e-8)
    assert_close(one.to_tensor(), tensor, 1e-8)


def test_tals_starts_from_singular_vectors_and_fills_them_up():
    rng, core = np.random.default_rng(0), KhatriRaoCore(2, 3)
    factors = [cn(rng, *shape) for shape in [(4, 2), (5, 3), (20, 6), (3, 6)]]
    Q = core.to_tensor(factors)
    assert tals(Q, factors[2], core, init="svd", random_state=0).errors[-1] < 1e-10


def test_verbose_prints_each_iteration(capsys):
    tensor, core, _ = tucker(0)
    matrix, S = tensor.reshape(42, 5), cn(np.random.default_rng(0), 5, 4)
    for function, *arguments in [
        (constrained_tucker, tensor, core),
        (tals, tensor[..., None], S),
        (khatri_rao_factorization, matrix, (2, 3, 7)),
        (dec.kronecker_factorization, matrix, [(6, 1), (7, 5)]),
    ]:
        silent = quietly(function, *arguments, random_state=0)
        assert capsys.readouterr().out == ""
        fit = quietly(function, *arguments, random_state=0, verbose=1)
        last = f"iteration {fit.n_iter}: error {fit.errors[-1]:.6g}"
        assert capsys.readouterr().out.splitlines()[-1].endswith(last)
        assert_close(fit.errors, silent.errors, 0)


def test_starts_may_be_tensorlys_tensors():
    tensor, core, factors = tucker(0)
    for init in (TuckerTensor((core, factors)), (core, factors)):
        assert constrained_tucker(tensor, core, init=init, n_iter_max=1).errors[-1] < 1e-12
    parts = [factor[:, :2] for factor in factors]
    matrix = tl.tenalg.khatri_rao(parts)
    fit = khatri_rao_factorization(matrix, (7, 6, 5), init=CPTensor((None, parts)), n_iter_max=1)
    assert_close(fit.factors[2], parts[2])


def test_an_earlier_result_shows_which_axes_of_the_core_are_a_batch():
    tensor, core = (np.stack([tucker(seed)[i] for seed in (0, 1)]) for i in (0, 1))
    options = {"n_iter_max": 2, "tol": 0, "n_restarts": 0}
    first = constrained_tucker(tensor, core, order=3, random_state=0, **options)
    assert constrained_tucker(tensor, core, init=first, **options).errors.shape == (2, 2)


@REAL
def test_a_quarter_of_missing_entries_is_completed(backend, real):
    rng = np.random.default_rng(1)
    tensor, core, factors = tucker(1, real)
    seen = rng.random(tensor.shape) > 0.25
    holes = device(np.where(seen, tensor, np.nan))
    fit = constrained_tucker(
        holes, device(core), {2: device(factors[2])}, mask=seen, random_state=0
    )
    assert fit.converged
    assert_close(fit.to_tensor(), tensor, 1e-7)

    matrix = kr(draw(rng, real, 6, 4), draw(rng, real, 5, 4))
    seen = rng.random(matrix.shape) > 0.25
    krf = khatri_rao_factorization(device(np.where(seen, matrix, np.nan)), (6, 5), mask=seen)
    assert krf.converged
    assert_close(krf.to_tensor(), matrix, 1e-7)


def test_a_mask_that_leaves_entries_undetermined_does_not_converge():
    tensor, core, factors = tucker(0)
    seen = np.arange(7)[:, None, None] > 0
    with pytest.warns(tr.ConvergenceWarning, match="do not determine"):
        fit = constrained_tucker(tensor, core, {2: factors[2]}, mask=seen, init=factors)
    assert (fit.converged, fit.completion_error) == (False, np.inf)
    two_islands = np.kron(np.eye(2), np.ones((2, 2))).reshape(16, 1)
    with pytest.warns(tr.ConvergenceWarning, match="do not determine"):
        krf = khatri_rao_factorization(np.ones((16, 1)), (4, 4), mask=two_islands)
    assert (krf.converged, krf.status) == (False, tr.Status.UNDETERMINED)


def test_classes_keep_their_arguments_as_attributes():
    tensor, core, factors = tucker(0)
    model = dec.ConstrainedTucker(core, {2: factors[2]}, n_iter_max=50)
    assert (model.n_iter_max, model.tol, model.n_restarts) == (50, 1e-6, None)
    model.n_restarts, model.n_iter_max, model.tol = 0, 2, 0
    assert model.fit_transform(tensor).n_iter == 2
    assert repr(model) == (
        "ConstrainedTucker(core=<array of shape (3, 2, 4)>, "
        "fixed_factors={2: <array of shape (5, 4)>}, n_iter_max=2, tol=0, n_restarts=0)"
    )


def test_scikit_learn_clones_the_classes():
    clone, S = pytest.importorskip("sklearn.base").clone, np.eye(6, 4)
    for model in [
        dec.ConstrainedTucker(dec.SparseCore([[0, 1]] * 3, (2, 2, 2)), {2: S[:, :2]}, tol=1e-3),
        dec.TALS(S, KhatriRaoCore(2, 2), tol=1e-3),
        dec.KhatriRaoFactorization((2, 3), tol=1e-3),
        dec.KroneckerFactorization([(2, 2), (3, 2)], tol=1e-3),
        dec.KhatriRaoTucker((S, S)),
    ]:
        twin = clone(model)
        assert (type(twin), repr(twin)) == (type(model), repr(model))
        assert twin.set_params(n_iter_max=7).get_params()["n_iter_max"] == 7 != model.n_iter_max
    with pytest.raises(ValueError, match="Did you mean 'n_iter_max'"):
        twin.set_params(n_iter=3)


def test_results_print_a_short_summary(backend):
    rng = np.random.default_rng(0)
    tensor = tl.cp_to_tensor((None, [device(rng.normal(size=(n, 2))) for n in (5, 6, 7)]))
    lines = str(constrained_tucker(tensor, 2, random_state=0)).splitlines()
    assert lines[:3] == [
        "TuckerDecomposition",
        "Factors:        5x2, 6x2, 7x2",
        "Converged:      yes",
    ]
    assert len(lines) < 10
    noise, known = device(cn(rng, 2, 3, 4, 9, 2)), (device(cn(rng, 9, 1)),) * 2
    for fit in [
        quietly(constrained_tucker, noise, 1, order=4, n_iter_max=1, n_restarts=0),
        quietly(khatri_rao_factorization, noise.reshape(2, 24, 9), (2, 3, 4), n_iter_max=1),
        quietly(dec.kronecker_factorization, noise.reshape(2, 27, 8), [(3, 2)] * 3, n_iter_max=1),
        quietly(dec.khatri_rao_tucker, noise, known, n_iter_max=1, n_restarts=0),
    ]:
        assert repr(fit).startswith(f"{type(fit).__name__}, a batch of shape (2,)")
        assert "0 of 2" in str(fit)
        assert len(str(fit)) < 600


def test_free_factors_have_balanced_scales(precision):
    rng, core = np.random.default_rng(0), dec.block_term_core([(2, 2, 1), (1, 1, 1)])
    factors = [device(cn(rng, n, r)) for n, r in zip((7, 8, 6), core.shape, strict=True)]
    tensor = 1e-15 * tl.tucker_to_tensor((core + 0j, factors))
    fit = constrained_tucker(tensor, core, random_state=0)
    A, B, C = (np.sum(abs(host(U).astype(complex)) ** 2, 0) for U in fit.factors)
    assert_close(np.array([A[:2].mean(), A[2]]), C, 1e-4)
    assert_close(np.array([B[:2].mean(), B[2]]), C, 1e-4)
    assert_close(1e15 * fit.to_tensor(), 1e15 * tensor, 1e-3)


@pytest.mark.torch
@REAL
@pytest.mark.parametrize("kind", ["krf", "exact krf", "masked krf", "tucker", "masked", "tals"])
def test_gradients(torch, real, kind):
    rng = np.random.default_rng(0)
    fixed = {"n_iter_max": 3, "tol": 0, "random_state": 0}
    if kind.endswith("krf"):
        exact = kr(draw(rng, real, 3, 2), draw(rng, real, 4, 2))
        inputs = [exact + (kind != "exact krf") * draw(rng, real, 12, 2)]
        options = {"mask": rng.random((12, 2)) > 0.2, **fixed} if "masked" in kind else {}

        def fit(matrix):
            return khatri_rao_factorization(matrix, (3, 4), **options)
    elif kind == "tals":
        inputs = [draw(rng, real, 3, 3, 6, 2), draw(rng, real, 6, 4)]

        def fit(tensor, S):
            return tals(tensor, S, **fixed)
    else:
        inputs = [draw(rng, real, *shape) for shape in [(4, 3, 4), (2, 2, 3), (4, 3)]]
        mask = rng.random((4, 3, 4)) > 0.2 if kind == "masked" else None

        def fit(tensor, core, U):
            return constrained_tucker(tensor, core, {2: U}, mask=mask, n_restarts=0, **fixed)

    def outputs(*x):
        result = fit(*x)
        return result.to_tensor(), *result.factors

    assert torch.autograd.gradcheck(
        outputs, [device(x).requires_grad_() for x in inputs], fast_mode=True
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed_factors": {2: np.ones((5, 4)), -1: np.ones((5, 4))}}, "mode 2 twice"),
        ({"mask": np.ones((7, 6))}, r"mask must have shape \(7, 6, 5\)"),
        ({"mask": np.full((7, 6, 5), 0.5)}, "True and False"),
        ({"n_restarts": -1}, "n_restarts"),
        ({"order": 4}, "only 3 axes"),
        ({"init": [None, None]}, "3 factors"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        constrained_tucker(*tucker(0)[:2], **options)
