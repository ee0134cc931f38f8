"""The radio-free decompositions, against the paper's literal updates and TensorLy."""

import numpy as np
import pytest
import tensorly as tl
from helpers import assert_close, cn, dense_core, device, host, kr, paper_iteration, quietly
from hypothesis import given
from hypothesis import strategies as st

import tucker_ris as tr
from tucker_ris import decomposition as dec
from tucker_ris.decomposition import (
    KhatriRaoCore,
    constrained_tucker,
    khatri_rao_factorization,
    khatri_rao_tucker,
    tals,
)

rngs = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def draw(rng, real, *shape):
    return rng.normal(size=shape) if real else cn(rng, *shape)


def tucker4(A, B, S, G):
    return np.einsum(
        "udrs,iu,jd,kr,ls->ijkl", dense_core(A.shape[1], B.shape[1]), A, B, S, G, optimize=True
    )


def factors4(rng, real=False, I=4, J=5, K=14, L=3, R1=2, R2=3):
    return [draw(rng, real, *shape) for shape in [(I, R1), (J, R2), (K, R1 * R2), (L, R1 * R2)]]


@pytest.mark.parametrize(
    "case", ["regular", "few rows", "repeated rows", "rank-one start", "zero column", "grouped"]
)
@pytest.mark.parametrize("real", [False, True])
def test_tals_iterates_are_the_papers(backend, case, real):
    rng = np.random.default_rng(1)
    sizes = {"I": 2, "J": 2, "K": 2, "R1": 3} if case == "few rows" else {}
    A, B, S, G = factors4(rng, real, **sizes)
    if case == "repeated rows":
        S = S[np.arange(len(S)) % 2]
    if case == "rank-one start":
        B = np.outer(B[:, 0], B[0])
        S = S[:2]
    if case == "grouped":  # The columns of S fall into two orthogonal groups.
        S = S * (np.arange(len(S))[:, None] % 2 == np.arange(6) % 2)
    if case == "zero column":
        B[:, 1] = 0
    Q = draw(rng, real, len(A), len(B), len(S), len(G))
    core, seen = KhatriRaoCore(A.shape[1], B.shape[1]), []
    options = {"init": [device(A), device(B), None, device(G)], "n_iter_max": 3, "tol": 0}
    fast = tals(device(Q), device(S), core, callback=lambda f, _: seen.append(f), **options)
    assert len(seen) == 3
    for factors in seen:
        A, B, G = paper_iteration(Q, A, B, S, G)
        for actual, expected in zip(factors, (A, B, S, G), strict=True):
            assert_close(actual, expected, 1e-6)
    error = np.linalg.norm(Q - tucker4(A, B, S, G)) / np.linalg.norm(Q)
    assert float(fast.errors[-1]) == pytest.approx(error, abs=1e-7)
    if case == "regular":
        dense = constrained_tucker(device(Q), core, {2: device(S)}, **options)
        assert_close(dense.factors[3], G, 1e-8)


@given(rngs, st.booleans())
def test_descent_is_monotone(backend, rng, real):
    Q, S = device(draw(rng, real, 2, 4, 5, 14, 3)), device(draw(rng, real, 14, 6))
    options = {"n_iter_max": 8, "tol": 0, "random_state": 0, "init": "random"}
    for fit in (
        tals(Q, S, KhatriRaoCore(2, 3), n_restarts=0, **options),
        constrained_tucker(Q, device(draw(rng, real, 2, 3, 6, 2)), {2: S}, n_restarts=0, **options),
        khatri_rao_factorization(Q.reshape(2, -1, 3), (4, 5, 14), **options),
    ):
        errors = host(fit.errors)
        assert errors.shape == (2, 8)
        assert (np.diff(errors) <= 1e-12).all()
        assert not host(fit.converged).any()


@pytest.mark.parametrize(
    ("ranks", "fixed"), [((2, 3), (1,)), ((2, 3, 4), (0, 2)), ((2, 2, 3, 2, 2), (0, 1, 4))]
)
@pytest.mark.parametrize("real", [False, True])
def test_constrained_tucker_recovers_any_order(precision, ranks, fixed, real):
    rng = np.random.default_rng(0)
    core = device(draw(rng, real, *ranks))
    factors = [device(draw(rng, real, rank + 2 + mode, rank)) for mode, rank in enumerate(ranks)]
    tensor = 1e-12 * tl.tucker_to_tensor((core, factors))
    fit = constrained_tucker(tensor, core, {m: factors[m] for m in fixed}, random_state=0)
    assert fit.converged
    assert all(f.dtype == tensor.dtype for f in fit.factors)
    assert_close(
        tl.tucker_to_tensor((core, fit.factors)), tensor, 1e-3 if precision == "single" else 1e-10
    )
    assert_close(fit.factors[fixed[0]], factors[fixed[0]], 0)


def test_problems_of_a_batch_are_independent_and_inputs_unchanged(backend):
    rng = np.random.default_rng(0)
    truth = factors4(rng)
    Q = (
        tucker4(*truth)
        + cn(rng, 2, 3, 4, 5, 14, 3) * np.array([0.01, 0.3, 1])[:, None, None, None, None]
    )
    tensor, S, core = device(Q), device(truth[2]), KhatriRaoCore(2, 3)
    whole = tals(tensor, S, core, random_state=0)
    assert len(set(host(whole.n_iter).ravel())) > 1
    alone = tals(tensor[1, 0], S, core, random_state=0)
    assert alone.n_iter == whole.n_iter[1, 0]
    assert_close(whole.factors[0][1, 0], alone.factors[0], 1e-8)
    assert_close(tensor, Q, 0)
    with tr.config_context(memory_budget=10**5):
        chunked = (
            tals(tensor, S, core, random_state=0),
            constrained_tucker(tensor, core, {2: S}, random_state=0),
        )
    for fit in chunked:
        assert_close(fit.errors, whole.errors, 1e-6)
        assert_close(fit.factors[3], whole.factors[3], 1e-6)


def test_relative_rule_ignores_scale_and_the_absolute_one_does_not():
    rng = np.random.default_rng(0)
    truth = factors4(rng)
    Q = tucker4(*truth) + 0.1 * cn(rng, 4, 5, 14, 3)

    def steps(scale, stopping):
        return tals(
            scale * Q, truth[2], KhatriRaoCore(2, 3), stopping=stopping, random_state=0
        ).n_iter

    assert steps(1, "relative") == steps(1e-20, "relative") > 4
    assert steps(1e-20, "absolute") == 2 < steps(1, "absolute")


def test_callback_stops_the_solver():
    matrix = cn(np.random.default_rng(0), 24, 3)
    fit = khatri_rao_factorization(matrix, (2, 3, 4), callback=lambda factors, error: True)
    assert (fit.n_iter, fit.converged) == (1, False)


@given(rngs, st.lists(st.integers(1, 4), min_size=2, max_size=4), st.booleans())
def test_khatri_rao_factorization_is_exact(backend, rng, sizes, real):
    matrix = 1e-9 * tl.tenalg.khatri_rao([device(draw(rng, real, n, 3)) for n in sizes])
    fit = khatri_rao_factorization(matrix, sizes)
    assert fit.converged
    assert fit.factors[0].dtype == matrix.dtype
    assert_close(tl.tenalg.khatri_rao(fit.factors), matrix)


def test_two_factors_reach_the_eckart_young_error(backend):
    matrix = cn(np.random.default_rng(0), 12, 5)
    values = np.linalg.svd(matrix.T.reshape(5, 3, 4), compute_uv=False)
    A, B = map(host, khatri_rao_factorization(device(matrix), (3, 4)).factors)
    assert_close(np.linalg.norm(matrix - kr(A, B)), np.linalg.norm(values[:, 1:]))


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_khatri_rao_tucker(precision, real, noise):
    rng = np.random.default_rng(0)
    shapes = [(2, 4, 2), (2, 5, 3), (2, 3, 2), (2, 3, 3), (30, 2), (30, 3)]
    *truth, S1, S2 = (draw(rng, real, *shape) for shape in shapes)

    def rebuild(factors):
        return np.einsum("biu,bjd,blu,bld,ku,kd->bijkl", *map(host, factors), S1, S2, optimize=True)

    clean = rebuild(truth)
    tensor = device(1e-6 * (clean + noise * draw(rng, real, *clean.shape)))
    fit = khatri_rao_tucker(tensor, (device(S1), device(S2)), random_state=0)
    assert host(fit.converged).all()
    assert fit.factors[0].dtype == tensor.dtype
    error = np.sqrt(np.mean(abs(1e6 * rebuild(fit.factors) - clean) ** 2))
    assert error < 0.2 * noise + (1e-4 if precision == "single" else 1e-12)
    if noise:
        assert host(fit.noise_variance) == pytest.approx((1e-6 * noise) ** 2, rel=0.2, abs=0)
    warm = khatri_rao_tucker(tensor, (device(S1), device(S2)), init=fit.factors)
    assert host(warm.converged).all()


def test_khatri_rao_tucker_flags_what_it_cannot_fit():
    rng = np.random.default_rng(0)
    known = cn(rng, 20, 2), cn(rng, 20, 3)
    with pytest.warns(tr.ConvergenceWarning, match="2 of 2"):
        fit = khatri_rao_tucker(
            np.stack([cn(rng, 4, 5, 20, 3), np.zeros((4, 5, 20, 3))]), known, random_state=0
        )
    assert not fit.converged.any()
    with pytest.raises(ValueError, match="directions free"):
        khatri_rao_tucker(cn(rng, 4, 5, 20, 3), (np.ones((20, 2)), known[1]))


def test_classes_match_their_functions():
    factors = factors4(np.random.default_rng(0))
    Q, S, core = tucker4(*factors), factors[2], KhatriRaoCore(2, 3)
    for kind, function, data, arguments in [
        (dec.TALS, tals, Q, (S, core)),
        (dec.ConstrainedTucker, constrained_tucker, Q, (core, {2: S})),
        (dec.KhatriRaoFactorization, khatri_rao_factorization, Q.reshape(20, -1), ((4, 5),)),
    ]:
        model = quietly(kind(*arguments, n_iter_max=3, random_state=0).fit, data)
        expected = quietly(function, data, *arguments, n_iter_max=3, random_state=0)
        assert_close(model.decomposition_.factors[0], expected.factors[0], 0)
    with pytest.raises(ValueError, match="Did you mean 'n_iter_max'"):
        dec.TALS(S, n_iter=3)


ONES = np.ones((2, 3, 5, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tals(ONES, np.ones((4, 4))), r"shape \(5, R1 R2\)"),
        (lambda: tals(ONES, np.ones((5, 6))), "not a square"),
        (lambda: tals(ONES * np.nan, np.ones((5, 4))), "NaN"),
        (lambda: tals(ONES, np.ones((5, 4)), init="svds"), "Valid: random, svd"),
        (lambda: tals(ONES, np.ones((5, 4)), verbose="yes"), "verbose"),
        (lambda: tals(ONES, np.ones((5, 4)), callback=3), "callback"),
        (
            lambda: tals(ONES, np.ones((5, 4)), init=[np.ones((3, 2)), None, None, None]),
            r"init\[0\]",
        ),
        (lambda: tals(ONES, np.ones((5, 4)), n_iter_max=0), "n_iter_max"),
        (lambda: tals(ONES, np.ones((5, 200**2))), "GiB.*khatri_rao_tucker"),
        (lambda: KhatriRaoCore(64, 64).to_dense(), "1 TiB.*tals"),
        (lambda: constrained_tucker(ONES, np.ones((2, 2)), {2: np.eye(2)}), "modes, 0 to 1"),
        (lambda: constrained_tucker(ONES, np.ones((2, 2)), {0: np.eye(2)}), r"\(\.\.\., 5, 2\)"),
        (lambda: khatri_rao_factorization(np.ones((6, 2)), (2, 2)), "multiply to 4"),
        (lambda: khatri_rao_factorization(np.ones((6, 2)), (6,)), "at least two"),
        (lambda: khatri_rao_tucker(ONES, (np.ones((4, 2)), np.ones((5, 2)))), "K = 5"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
