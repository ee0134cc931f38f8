"""What users of TensorLy expect of a decomposition: results, starts, masks and gradients."""

import numpy as np
import pytest
import tensorly as tl
from helpers import assert_close, cn, device, host, kr
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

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
    tensor, core, factors = tucker(0, real=True)
    arguments, seen = (tensor, core, {1: factors[1]}), []
    first = constrained_tucker(*arguments, random_state=0, n_restarts=0)
    best = constrained_tucker(*arguments, random_state=0, callback=lambda _, e: seen.append(e))
    assert first.errors[-1] > 1e-6 > 1e-10 > best.errors[-1]
    assert_close(np.array(seen), np.concatenate([first.errors, best.errors]), 0)
    assert best.n_iter == len(best.errors)
    stuck = constrained_tucker(*arguments, init=first, n_iter_max=5)
    assert first.errors[-1] >= stuck.errors[-1] > 1e-6
    assert (
        constrained_tucker(*arguments, init=first, n_restarts=3, random_state=0).errors[-1] < 1e-9
    )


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
    implicit = tals(Q, S, KhatriRaoCore(2, 3), n_iter_max=3, random_state=0)
    assert_close(tl.tucker_to_tensor(implicit), implicit.to_tensor())
    error = np.linalg.norm(host(implicit.to_tensor() - Q)) / np.linalg.norm(host(Q))
    assert float(implicit.errors[-1]) == pytest.approx(error)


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
    first = constrained_tucker(tensor, core, order=3, n_iter_max=2, n_restarts=0, random_state=0)
    assert constrained_tucker(tensor, core, init=first, n_iter_max=2).errors.shape == (2, 2)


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
    assert not constrained_tucker(tensor, core, {2: factors[2]}, mask=seen, init=factors).converged
    two_islands = np.kron(np.eye(2), np.ones((2, 2))).reshape(16, 1)
    assert not khatri_rao_factorization(np.ones((16, 1)), (4, 4), mask=two_islands).converged


def test_classes_keep_their_arguments_as_attributes():
    tensor, core, factors = tucker(0)
    model = dec.ConstrainedTucker(core, {2: factors[2]}, n_iter_max=50)
    assert (model.n_iter_max, model.tol, model.n_restarts) == (50, 1e-6, None)
    model.n_restarts, model.n_iter_max = 0, 2
    assert model.fit_transform(tensor).n_iter == 2
    assert repr(model) == (
        "ConstrainedTucker(core=<array of shape (3, 2, 4)>, "
        "fixed_factors={2: <array of shape (5, 4)>}, n_iter_max=2, n_restarts=0)"
    )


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
