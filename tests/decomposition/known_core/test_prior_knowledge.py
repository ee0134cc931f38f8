"""What a caller knows beforehand: weights, single entries, and Vandermonde modes."""

import numpy as np
import pytest
from helpers import assert_close, cn, device, host, quietly
from scipy.optimize import least_squares

import tucker_ris as tr
from tucker_ris.decomposition import SparseCore, block_term_core, constrained_tucker

norm = np.linalg.norm
ROWS = np.arange(40)[:, None] < 4


def cp(*factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def steering(rows, frequencies):
    return np.exp(1j * np.outer(range(rows), frequencies))


def gain_db(clean, plain, informed):
    errors = [norm(host(fit.to_tensor()) - clean) for fit in (plain, informed)]
    return 20 * np.log10(errors[0] / errors[1])


def test_weights_gain_15_db_where_noise_levels_span_40(precision):
    rng = np.random.default_rng(0)
    clean = cp(*(cn(rng, 10, 3) for _ in range(3)))
    levels = 10 ** rng.uniform(-2.5, -0.5, clean.shape)
    tensor = device(1e-9 * (clean + levels * cn(rng, *clean.shape)))
    plain = quietly(constrained_tucker, tensor, 3, random_state=0)
    fit = constrained_tucker(tensor, 3, weights=1e40 / levels**2, random_state=0)
    assert (bool(fit.converged), bool(fit.suits_data), fit.prediction_error) == (True, True, None)
    assert gain_db(1e-9 * clean, plain, fit) > 15


def test_weights_give_weighted_least_squares_and_a_mask_is_their_special_case():
    rng = np.random.default_rng(0)
    design, data, weights = cn(rng, 9, 3), cn(rng, 9, 4), rng.uniform(0, 5, (9, 4))
    fit = constrained_tucker(data, 3, {0: design}, weights=weights)
    for row, x, root in zip(fit.factors[1], data.T, weights.T**0.5, strict=True):
        assert_close(row, np.linalg.lstsq(root[:, None] * design, root * x)[0], 1e-8)
    left = norm(weights**0.5 * (fit.to_tensor() - data)) / norm(weights**0.5 * data)
    assert fit.errors[-1] == pytest.approx(left)

    tensor = cp(*(cn(rng, n, 2) for n in (6, 7, 8))) + 0.01 * cn(rng, 6, 7, 8)
    seen = rng.random(tensor.shape) < 0.6
    both = {"mask": seen, "weights": np.where(seen, 2, np.nan)}
    first, *others = (
        constrained_tucker(np.where(seen, tensor, np.nan), 2, random_state=0, **options)
        for options in ({"mask": seen}, {"weights": 4 * seen}, both)
    )
    for fit in others:
        assert_close(fit.to_tensor(), first.to_tensor())
        assert fit.prediction_error == pytest.approx(first.prediction_error)


@pytest.mark.parametrize("rank", [3, 5])
def test_four_known_rows_fix_a_factors_scale_and_order(precision, rank):
    rng = np.random.default_rng(0)
    A, B, C = 1e-6 * cn(rng, 40, rank), cn(rng, 8, rank), cn(rng, 9, rank)
    tensor = device(cp(A, B, C) + 1e-8 * cn(rng, 40, 8, 9))
    pilots = device(np.where(ROWS, A, np.nan))
    fit = constrained_tucker(tensor, rank, {0: pilots}, known={0: ROWS}, random_state=0)
    assert (bool(fit.converged), bool(fit.suits_data)) == (True, True)
    assert_close(fit.factors[0][:4], pilots[:4], 0)
    assert_close(fit.factors[0], A, 0.01)


def test_known_rows_undo_the_mixing_within_block_terms():
    rng, core = np.random.default_rng(0), block_term_core([(2, 2, 1)] * 2)
    factors = [rng.normal(size=shape) for shape in [(40, 4), (8, 4), (6, 2)]]
    tensor = np.einsum("abc,ia,jb,kc->ijk", core, *factors)
    fit = constrained_tucker(tensor, core, {0: factors[0] * ROWS}, known={0: ROWS}, random_state=0)
    assert_close(fit.factors[0], factors[0], 1e-7)


def test_known_entries_combine_with_signs_and_a_mask_in_a_batch(backend):
    rng = np.random.default_rng(0)
    A, B, C = (rng.exponential(size=(2, n, 2)) for n in (9, 8, 7))
    held = (rng.random((9, 2)) < 0.3) | (np.arange(9)[:, None] < 2)
    tensor, seen = np.einsum("bir,bjr,bkr->bijk", A, B, C), rng.random((9, 8, 7)) < 0.7
    seen[0] = False  # A row that is known need not be seen.
    options = {"known": {0: held}, "mask": seen, "non_negative": True, "random_state": 0}
    fit = constrained_tucker(device(tensor), 2, {0: device(A * held)}, order=3, **options)
    assert host(fit.converged).all()
    assert_close(fit.factors[0], A, 1e-6)
    assert_close(fit.to_tensor(), tensor, 1e-6)


def test_a_cores_free_entries_are_fitted_and_its_known_ones_stay(backend):
    rng = np.random.default_rng(0)
    free = host(block_term_core([np.ones((2, 2, 2)), np.ones((1, 1, 1))])) > 0
    core, factors = free * cn(rng, 3, 3, 3), [cn(rng, n, 3) for n in (7, 8, 6)]
    clean = np.einsum("abc,ia,jb,kc->ijk", core, *factors)
    tensor, start = device(clean + 0.001 * cn(rng, 7, 8, 6)), free * cn(rng, 3, 3, 3)
    fit = constrained_tucker(tensor, device(start), known={"core": ~free}, random_state=0)
    assert (bool(fit.converged), len(fit.factors)) == (True, 3)
    assert not host(fit.core)[~free].any()
    assert_close(fit.to_tensor(), clean, 0.002)

    # With every factor known the problem is linear, and the core is unique.
    fixed, listed = dict(enumerate(map(device, factors))), np.arange(9) == 8
    sparse = SparseCore(free.nonzero(), free.shape, core[free] * listed)
    fit = constrained_tucker(tensor, sparse, fixed, known={"core": listed})
    assert (bool(fit.converged), host(fit.core.values)[8]) == (True, core[2, 2, 2])
    assert_close(fit.core.to_dense(), core, 0.002)


def test_two_vandermonde_modes_gain_6_db(precision):
    rng, gains = np.random.default_rng(0), []
    for _ in range(3):
        A, B = (steering(16, rng.uniform(-np.pi, np.pi, 3)) for _ in range(2))
        clean = cp(A, B, cn(rng, 2, 3))
        tensor = device(1e-9 * (clean + 0.1**0.5 * clean.std() * cn(rng, *clean.shape)))
        plain = quietly(constrained_tucker, tensor, 3, random_state=0)
        fit = constrained_tucker(tensor, 3, vandermonde=[0, 1], random_state=0)
        assert (bool(fit.converged), bool(fit.suits_data)) == (True, True)
        for U in map(host, fit.factors[:2]):
            assert_close(U / U[0], steering(16, np.angle(U[1] / U[0])), 1e-4)
        gains.append(gain_db(1e-9 * clean, plain, fit))
    assert np.mean(gains) > 6


def test_a_vandermonde_fit_is_scipys_optimum_with_weights_and_known_rows():
    rng, frequencies = np.random.default_rng(0), np.array([0.3, 0.6])
    B, C, weights = cn(rng, 5, 2), cn(rng, 4, 2), rng.uniform(0.1, 1, (9, 5, 4))
    tensor = cp(steering(9, frequencies), B, C) + 0.05 * cn(rng, 9, 5, 4) / weights**0.5
    weights[3] = 0  # The form of its columns fills in a dead element of the array.

    def residual(x):
        z = x[2:].view(complex).reshape(-1, 2)
        fitted = cp(steering(9, x[:2]), np.vstack([B[:2], z[:3]]), z[3:])
        return (weights**0.5 * (tensor - fitted)).ravel().view(float)

    best = least_squares(residual, np.r_[frequencies, np.vstack([B[2:], C]).ravel().view(float)])
    options = {"weights": weights, "known": {1: np.arange(5)[:, None] < 2}, "vandermonde": [0]}
    fit = constrained_tucker(tensor, 2, {1: B}, random_state=0, **options)
    assert fit.converged
    assert fit.errors[-1] == pytest.approx(norm(best.fun) / norm(weights**0.5 * tensor), rel=1e-5)
    assert np.angle(fit.factors[0][1] / fit.factors[0][0]) == pytest.approx(best.x[:2], abs=1e-3)


def test_vandermonde_columns_make_a_matrix_unique_and_real_data_complex():
    rows = np.arange(12)[:, None]
    matrix = np.cos(0.4 * rows + np.arange(5)) + np.sin(0.55 * rows - 2.0 * np.arange(5))
    fit = constrained_tucker(matrix, 4, vandermonde=[0], random_state=0)
    found = np.sort(np.angle(fit.factors[0][1] / fit.factors[0][0]))
    assert fit.converged
    assert found == pytest.approx([-0.55, -0.4, 0.4, 0.55], abs=1e-6)


def test_a_structure_that_the_data_lack_does_not_suit():
    rng = np.random.default_rng(0)
    tensor = cp(cn(rng, 10, 2), cn(rng, 6, 2), cn(rng, 5, 2)) + 0.01 * cn(rng, 10, 6, 5)
    options = {"n_restarts": 1, "random_state": 0}
    for wrong in [
        {"vandermonde": [0]},
        {"fixed_factors": {0: cn(rng, 10, 2)}, "known": {0: ROWS[:10]}},
    ]:
        fit = quietly(constrained_tucker, tensor, 2, **wrong, **options)
        assert (fit.status, fit.suits_data) == (tr.Status.POOR_FIT, False)


@pytest.mark.parametrize(("rows", "determined"), [([1, 4, 7], False), ([0, 2, 5], True)])
def test_rows_on_a_lattice_leave_a_frequency_open(backend, rows, determined):
    rng = np.random.default_rng(0)
    clean = cp(steering(8, [0.3, -2]), cn(rng, 5, 2), cn(rng, 4, 2))
    options = {"mask": np.isin(range(8), rows)[:, None, None], "vandermonde": [0]}
    fit = quietly(constrained_tucker, device(clean), 2, random_state=0, **options)
    assert int(fit.status) == (0 if determined else tr.Status.UNDETERMINED)
    assert np.allclose(host(fit.to_tensor()), clean, atol=1e-6) or not determined


@pytest.mark.parametrize("modes", [[0], [0, 1]])
def test_staggered_pilots_have_an_alias_unless_the_other_factor_is_known(modes):
    rng, B = np.random.default_rng(0), steering(6, [1, 2.5])
    clean = cp(steering(6, [0.3, -2]), B, cn(rng, 4, 2))
    options = {"mask": np.indices((6, 6, 1)).sum(0) % 2, "random_state": 0}
    tensor = clean + 0.01 * cn(rng, 6, 6, 4)
    fit = quietly(constrained_tucker, tensor, 2, vandermonde=modes, **options)
    assert (fit.status, fit.prediction_error) == (tr.Status.UNDETERMINED, np.inf)
    if modes == [0]:
        fit = constrained_tucker(tensor, 2, {1: B}, vandermonde=modes, **options)
        assert_close(fit.to_tensor(), clean, 0.02)


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(("pilots", "status"), [(2, tr.Status.UNDETERMINED), (3, 0)])
def test_a_lost_known_row_needs_the_others_to_fix_the_order(noise, pilots, status):
    rng = np.random.default_rng(0)
    A, B, C = (cn(rng, n, 2) for n in (6, 7, 5))
    tensor, rows = cp(A, B, C) + noise * cn(rng, 6, 7, 5), np.arange(5)
    options = {"known": {2: rows[:, None] < pilots}, "mask": rows > 0, "random_state": 0}
    fit = quietly(constrained_tucker, tensor, 2, {2: C}, **options)
    assert fit.status == status
    if fit.converged:
        assert_close(fit.to_tensor(), cp(A, B, C), 0.02)
    # One start cannot show that there is no second order.
    assert not quietly(constrained_tucker, tensor, 2, {2: C}, init=[A, B, C], **options).converged


def test_the_widest_weights_reach_their_optimum_and_wider_ones_are_refused():
    rng, weights = np.random.default_rng(0), np.array([1e10, 1, 1, 1, 1])
    A, B, C = (cn(rng, n, 3) for n in (6, 8, 5))
    tensor = cp(A, B, C) + 0.1 * cn(rng, 6, 8, 5) / weights**0.5

    def residual(x):
        z = x.view(complex).reshape(-1, 3)
        return (weights**0.5 * (tensor - cp(z[:6], z[6:], C))).ravel().view(float)

    best = least_squares(residual, np.vstack([A, B]).ravel().view(float), method="lm")
    fit = constrained_tucker(tensor, 3, {2: C}, weights=weights, n_restarts=2, random_state=0)
    assert norm(weights**0.5 * (tensor - fit.to_tensor())) <= 1.0001 * norm(best.fun)
    with pytest.raises(ValueError, match=r"1e\+20 times the smallest.*Cap the largest"):
        constrained_tucker(tensor, 3, weights=weights**2)
    with pytest.raises(ValueError, match="Use double precision"):
        constrained_tucker(tensor.astype("complex64"), 3, weights=weights)


def test_a_cores_free_entries_may_be_nan(backend):
    rng, diagonal = np.random.default_rng(0), [np.arange(2)] * 3
    factors, zero = [cn(rng, n, 2) for n in (4, 5, 3)], np.ones((2, 2, 2), bool)
    zero[tuple(diagonal)] = False
    tensor, fixed = device(cp(*factors)), dict(enumerate(map(device, factors)))
    dense, sparse = device(np.where(zero, 0, np.nan)), SparseCore(diagonal, zero.shape, [1, np.nan])
    for core, flags in [(dense, zero), (sparse, zero), (sparse, np.array([True, False]))]:
        fit = constrained_tucker(tensor, core, fixed, known={"core": flags}, random_state=0)
        assert_close(fit.to_tensor(), tensor, 1e-6)
    with pytest.raises(ValueError, match="core has 2 NaN"):
        constrained_tucker(tensor, dense, known={"core": ~zero})


HOLED = np.where(np.eye(4, 3), np.nan, 1)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.ones((2, 6, 8, 5)), 3, {2: np.ones((5, 3))}), {}, "are a batch, give order"),
        ((np.ones((4, 3)), 3.0), {}, "CP rank of type int.*got 3.0"),
        ((np.ones((4, 3)), (3, 3)), {}, "For Tucker ranks"),
        (
            (HOLED, 1),
            {"mask": np.isnan(HOLED)},
            "mask must be False or 0 where an entry is missing",
        ),
        ((HOLED, 1), {}, "pass a mask"),
    ],
)
def test_a_common_slip_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        constrained_tucker(*arguments, **options)


FIRST = {"fixed_factors": {0: -np.ones((4, 2))}, "known": {0: np.eye(4, 2)}}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -np.ones((4, 3, 1))}, "weights must not be negative"),
        ({"weights": np.full((4, 3, 1), np.inf)}, "weights has 12 NaN or infinite"),
        ({"weights": np.ones((4, 3))}, r"weights must have shape \(4, 3, 1\)"),
        ({"weights": 1j * np.ones((4, 3, 1))}, "weights must be real"),
        ({"known": np.ones((4, 2))}, "known must be a dict"),
        ({"known": {"cores": np.ones((2, 2, 2))}}, "known must be a dict"),
        ({"known": {0: np.ones((4, 2))}}, r"known\[0\].*fixed_factors has no values"),
        (FIRST | {"known": {0: np.ones((2, 4))}}, r"known\[0\] must have shape \(4, 2\)"),
        (FIRST | {"fixed_factors": {0: np.full((4, 2), np.nan)}}, r"fixed_factors\[0\] has 2 NaN"),
        ({"known": {"core": np.ones((3, 3, 3))}}, r"known\['core'\] must have shape"),
        ({"vandermonde": [3]}, "vandermonde must be"),
        ({"vandermonde": [2]}, "one row"),
        ({"vandermonde": [0], "fixed_factors": {0: np.ones((4, 2))}}, "vandermonde.*free modes"),
        ({"vandermonde": [0], "non_negative": [1]}, "cannot be combined"),
        (FIRST | {"vandermonde": [0]}, "both vandermonde and known"),
        (FIRST | {"non_negative": True}, "known entries below zero"),
    ],
)
def test_bad_knowledge_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        constrained_tucker(np.ones((4, 3, 1)), 2, **options)
