"""The two answers of a fit: whether it is the best of its model, and whether the model suits."""

import numpy as np
import pytest
import tensorly as tl
from helpers import assert_close, cn, device, host, quietly
from tensorly import datasets
from tensorly.decomposition import parafac, tucker

import tucker_ris as tr
from tucker_ris.decomposition import (
    KhatriRaoCore,
    block_term_core,
    constrained_tucker,
    cp_core,
    khatri_rao_factorization,
    kronecker_factorization,
    tals,
)

norm = np.linalg.norm


def low_rank(rng, core, shape, noise=0.01, real=True):
    """Return a tensor with noise, the same without, and its factors."""
    draw = (lambda *size: rng.normal(size=size)) if real else (lambda *size: cn(rng, *size))
    factors = [draw(*size) for size in zip(shape, core.shape, strict=True)]
    clean = np.einsum("abc,ia,jb,kc->ijk", host(core), *factors)
    return clean + noise * clean.std() * draw(*shape), clean, factors


@pytest.fixture(scope="module")
def spectra():
    """Three smooth spectra in five samples, a weak diagonal ridge of scatter, and white noise."""
    rng = np.random.default_rng(0)
    emitted, excited = np.linspace(250, 450, 200)[:, None], np.linspace(240, 300, 60)[:, None]
    emission = np.exp(-(((emitted - [285, 305, 355]) / [14, 16, 32]) ** 2))
    excitation = np.exp(-(((excited - [256, 274, 280]) / [10, 12, 15]) ** 2))
    amounts = np.vstack([np.eye(3), rng.uniform(0.2, 0.6, (2, 3))])
    ridge = 0.03 * np.exp(-(((emitted - excited.T) / 3) ** 2))
    clean = tl.cp_to_tensor((None, [amounts, emission, excitation]))
    return clean + ridge + 0.002 * rng.normal(size=clean.shape)


def test_spectra_at_their_rank_are_the_best_fit_of_a_model_that_suits(spectra):
    fit = constrained_tucker(spectra, cp_core(3), random_state=0)
    assert (fit.converged, fit.suits_data, fit.n_agreeing) == (True, True, 3)
    assert fit.reason == "this is the best fit of its model that was found"
    theirs = tl.cp_to_tensor(parafac(spectra, 3, tol=1e-9, n_iter_max=500))
    free = tl.tucker_to_tensor(tucker(spectra, (3, 3, 3), tol=1e-12))
    left, free_left = (norm(x - spectra) ** 2 / norm(spectra) ** 2 for x in (theirs, free))
    assert 1 - fit.explained == pytest.approx(left, rel=1e-4)
    assert 1 - fit.free_core_explained == pytest.approx(free_left, rel=1e-4)


def test_spectra_at_too_low_a_rank_are_the_best_fit_of_a_model_that_does_not_suit(spectra):
    fit = constrained_tucker(spectra, cp_core(2), random_state=0)
    assert (fit.converged, fit.suits_data, fit.explained < 0.95) == (True, False, True)
    assert "but a larger model explains clearly more" in fit.reason


@pytest.mark.parametrize("masked", [False, True])
def test_the_wrong_core_does_not_suit_and_one_start_cannot_show_its_best_fit(masked):
    rng = np.random.default_rng(0)
    tensor, _, _ = low_rank(rng, rng.normal(size=(3, 3, 3)), (9, 9, 9))
    options = {"mask": rng.random(tensor.shape) > 0.2 if masked else None, "random_state": 0}
    fit = constrained_tucker(tensor, cp_core(3), tol=1e-4, **options)
    assert (fit.converged, fit.suits_data, fit.n_agreeing) == (True, False, 6)
    assert fit.explained < 0.999 < fit.free_core_explained
    with pytest.warns(tr.ConvergenceWarning, match="free core"):
        alone = constrained_tucker(tensor, cp_core(3), tol=1e-4, n_restarts=0, **options)
    assert (alone.status, alone.suits_data) == (tr.Status.POOR_FIT, False)


def test_a_wrong_fixed_factor_does_not_suit_and_zeros_are_fitted():
    rng, core = np.random.default_rng(0), cp_core(3)
    tensor, _, factors = low_rank(rng, core, (9, 9, 9))
    tensors, fixed = np.stack([tensor, tensor, 0 * tensor]), np.stack(factors)[[0, 1, 0]]
    fit = constrained_tucker(tensors, core, {0: fixed}, random_state=0)
    assert fit.converged.all()
    assert fit.suits_data.tolist() == [True, False, True]
    assert [x == tr.Status.CONVERGED.reason for x in fit.reason] == [True, False, True]


def test_with_nothing_to_compress_a_noisy_fit_needs_starts_that_agree():
    tensor, clean, _ = low_rank(np.random.default_rng(0), cp_core(4), (4, 4, 4), real=False)
    assert constrained_tucker(clean, cp_core(4), random_state=0).converged
    with pytest.warns(tr.ConvergenceWarning, match="too few starts"):
        fit = constrained_tucker(tensor, cp_core(4), n_restarts=1, random_state=0)
    assert (fit.status, fit.errors[-1] < 0.01) == (tr.Status.UNVERIFIABLE, True)
    assert constrained_tucker(tensor, cp_core(4), random_state=0).n_agreeing == 3


def test_pure_noise_is_flagged(backend):
    rng, core = np.random.default_rng(0), KhatriRaoCore(2, 3)
    factors = [device(cn(rng, *shape)) for shape in [(4, 2), (5, 3), (14, 6), (3, 6)]]
    noise, signal = cn(rng, 12, 4, 5, 14, 3), host(core.to_tensor(factors))
    noise[0] += signal / signal.std()
    with pytest.warns(tr.ConvergenceWarning, match="pure noise"):
        fit = tals(device(noise), factors[2], core, tol=1e-4, random_state=0)
    assert host(fit.status).tolist() == [0] + [tr.Status.WEAK_SIGNAL] * 11
    with pytest.warns(tr.ConvergenceWarning, match="pure noise"):
        fit = constrained_tucker(device(noise[1, ..., 0]), cp_core(1), random_state=0)
    assert not fit.suits_data


def test_the_iteration_limit_is_reported_at_the_call():
    rng = np.random.default_rng(0)
    tensor, _, _ = low_rank(rng, cp_core(3), (8, 8, 8))
    for function, arguments, options in [
        (constrained_tucker, (tensor, cp_core(3)), {}),
        (constrained_tucker, (tensor, cp_core(3)), {"mask": rng.random(tensor.shape) < 0.6}),
        (tals, (tensor[..., None], rng.normal(size=(8, 4))), {}),
        (khatri_rao_factorization, (tensor.reshape(64, 8), (4, 4, 4)), {}),
        (kronecker_factorization, (tensor.reshape(64, 8), [(4, 2)] * 3), {}),
    ]:
        with pytest.warns(tr.ConvergenceWarning, match="raise n_iter_max") as caught:
            fit = function(*arguments, n_iter_max=1, random_state=0, **options)
        assert (fit.status, caught[0].filename) == (tr.Status.ITERATION_LIMIT, __file__)


@pytest.mark.parametrize("n_restarts", [5, 0])
def test_a_completion_from_few_entries_is_right_or_flagged(n_restarts):
    rng = np.random.default_rng(7)
    problems = [low_rank(rng, cp_core(3), (15, 15, 15))[:2] for _ in range(6)]
    tensor, clean = map(np.stack, zip(*problems, strict=True))
    # The first problem has fewer entries than unknowns, so its completion is wrong on any machine.
    seen = rng.random(tensor.shape) < np.reshape([0.03, 0.08, 0.15, 0.15, 0.2, 0.3], (6, 1, 1, 1))
    options = {"n_restarts": n_restarts, "n_iter_max": 60, "random_state": 0}
    fit = quietly(
        constrained_tucker, np.where(seen, tensor, np.nan), cp_core(3), mask=seen, **options
    )
    error, size = (
        norm((x * ~seen).reshape(6, -1), axis=1) for x in (fit.to_tensor() - clean, clean)
    )
    assert (error / size > 0.3).any()
    assert fit.converged[2:].all()
    ratio = (error / size / fit.completion_error)[fit.converged]
    assert (fit.completion_error[fit.converged] < 0.05).all()
    assert ((ratio > 0.5) & (ratio < 2)).all()


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("shared_modes", [0, 1])
def test_two_blocks_cannot_be_completed(precision, noise, shared_modes):
    tensor, _, factors = low_rank(np.random.default_rng(0), cp_core(2), (10, 10, 10), noise)
    i, j, k = np.indices(tensor.shape) < 5
    seen = (i == j) & ((j == k) | bool(shared_modes))
    init = [device(U) for U in factors]
    with pytest.warns(tr.ConvergenceWarning, match="do not determine"):
        fit = constrained_tucker(device(tensor), cp_core(2), mask=seen, init=init)
    assert (int(fit.status), float(fit.completion_error)) == (tr.Status.UNDETERMINED, np.inf)


def test_a_completion_that_is_too_large_to_test_needs_starts_that_agree():
    rng = np.random.default_rng(0)
    tensor, _, _ = low_rank(rng, cp_core(2), (10, 10, 10), noise=0)
    i, j, _ = np.indices(tensor.shape) < 5
    seen = np.stack([rng.random(tensor.shape) < 0.5, i == j])
    options = {"mask": seen, "n_restarts": 3, "random_state": 0}
    with (
        tr.config_context(memory_budget=10**4),
        pytest.warns(tr.ConvergenceWarning, match="1 of 2"),
    ):
        fit = constrained_tucker(np.stack([tensor] * 2), cp_core(2), **options)
    assert (fit.errors[:, -1] < 1e-10).all()
    assert fit.status.tolist() == [0, tr.Status.UNVERIFIABLE]
    assert np.isnan(fit.completion_error).all()


@pytest.mark.parametrize(
    ("modes", "share_seen"), [(True, 1), ([1], 0.95), (True, 0.3), (False, 0.95)]
)
def test_random_starts_solve_a_large_tensor(backend, modes, share_seen):
    rng = np.random.default_rng(0)
    clean = np.einsum("ir,jr,kr->ijk", *(rng.exponential(size=(n, 2)) for n in (50, 48, 46)))
    tensor = device(clean + 0.01 * clean.std() * rng.normal(size=clean.shape))
    mask = rng.random(clean.shape) < share_seen
    stuck = [device(np.zeros((n, 2))) for n in clean.shape]  # This start cannot move.
    options = {"mask": None if mask.all() else mask, "non_negative": modes, "random_state": 0}
    fit = constrained_tucker(tensor, cp_core(2), init=stuck, n_restarts=9, **options)
    assert (bool(fit.converged), int(fit.n_starts) > 1) == (True, True)
    assert_close(fit.to_tensor(), clean, 0.002)


@pytest.mark.parametrize("real", [False, True])
def test_block_terms_with_holes_at_physical_scale(precision, real):
    rng, core = np.random.default_rng(0), block_term_core([(2, 2, 1), (1, 1, 1)])
    tensor, clean, _ = low_rank(rng, core, (9, 10, 8), real=real)
    seen = rng.random(tensor.shape) < 0.5
    holes = device(np.where(seen, 1e-12 * tensor, np.nan))
    fit = constrained_tucker(holes, core, mask=seen, random_state=0)
    assert (bool(fit.converged), bool(fit.suits_data), int(fit.n_agreeing)) == (True, True, 3)
    assert (fit.factors[0].dtype, fit.completion_error.dtype) == (holes.dtype, holes.real.dtype)
    assert_close(1e12 * fit.to_tensor(), clean, 0.02)


def test_a_masked_fit_that_is_given_converges_on_held_out_entries(backend):
    rng = np.random.default_rng(0)
    tensor, _, factors = low_rank(rng, cp_core(2), (9, 10, 8))
    init, seen = [device(U) for U in factors], rng.random(tensor.shape) < 0.4
    fit = constrained_tucker(device(tensor), cp_core(2), mask=seen, init=init)
    assert (bool(fit.converged), int(fit.n_starts)) == (True, 1)


def test_one_start_is_not_believed_if_it_cannot_predict_held_out_entries():
    rng = np.random.default_rng(0)
    tensor, _, factors = low_rank(rng, cp_core(2), (60, 4, 4), noise=1e-4)
    # Each row of the first factor is seen three times, so a fold leaves many with one entry.
    seen = (rng.random((60, 16)).argsort(1) < 3).reshape(tensor.shape)
    with pytest.warns(tr.ConvergenceWarning, match="too few starts"):
        fit = constrained_tucker(tensor, cp_core(2), mask=seen, init=factors, n_iter_max=60)
    assert (fit.status, fit.suits_data) == (tr.Status.UNVERIFIABLE, True)
    assert fit.completion_error < 0.01


@pytest.mark.parametrize("name", ["IL-2", "COVID-19"])
def test_real_data_get_tensorlys_error_or_less(name):
    load = datasets.load_IL2data if name == "IL-2" else datasets.load_covid19_serology
    tensor = load().tensor
    seen = ~np.isnan(tensor)
    data, mask = np.where(seen, tensor, 0), None if seen.all() else seen
    fit = constrained_tucker(tensor, cp_core(3, tensor.ndim), mask=mask, random_state=0)
    theirs = tl.cp_to_tensor(parafac(data, 3, mask=mask, tol=1e-9, n_iter_max=500))
    assert fit.converged
    sizes = np.prod([norm(U, axis=0) for U in fit.factors], axis=0)
    assert (fit.degenerate, (sizes**2).sum() > 10 * norm(data) ** 2) == (True, True)
    assert fit.errors[-1] == pytest.approx(norm((fit.to_tensor() - data) * seen) / norm(data))
    assert fit.errors[-1] <= norm((theirs - data) * seen) / norm(data)


def test_a_free_core_that_leaves_signal_certifies_no_start():
    rng = np.random.default_rng(30)
    tensor, _, factors = low_rank(rng, cp_core(6), (12, 12, 12), noise=0.1)
    fit = constrained_tucker(tensor, 3, n_restarts=100, random_state=0)
    assert (fit.converged, fit.n_agreeing) == (True, 3)
    assert fit.explained > 0.73
    # Orthogonal components: any three are a local minimum, for a free core as for a CP model.
    factors = [np.linalg.qr(U)[0] for U in factors]
    tensor = tl.cp_to_tensor((np.linspace(1, 0.999, 6), factors))
    with pytest.warns(tr.ConvergenceWarning, match="too few starts"):
        fit = constrained_tucker(tensor, 3, init=[U[:, 3:] for U in factors])
    assert fit.explained < 0.4999


def test_data_at_their_noise_and_a_matrix_need_one_start():
    rng = np.random.default_rng(0)
    fit = constrained_tucker(low_rank(rng, cp_core(3), (10, 11, 12))[0], 3, random_state=0)
    assert (fit.converged, fit.n_starts, fit.reason) == (True, 1, tr.Status.CONVERGED.reason)
    matrix = rng.normal(size=(12, 9)) * 0.6 ** np.arange(9)
    fit = constrained_tucker(matrix, 3, random_state=0)
    assert (fit.converged, fit.n_starts) == (True, 1)
    assert fit.errors[-1] == pytest.approx(norm(np.linalg.svd(matrix)[1][3:]) / norm(matrix))


@pytest.mark.parametrize(("rows", "count"), [(4, 16), (6, 16), (8, 16), (8, 64)])
def test_a_known_factor_with_its_rows_out_of_order_does_not_suit(rows, count):
    rng, S = np.random.default_rng(0), np.fft.fft(np.eye(count))
    clean = tl.cp_to_tensor((None, [S, cn(rng, rows, count), cn(rng, rows, count)]))
    tensor = clean + 0.1 * clean.std() * cn(rng, *clean.shape)
    known = np.stack([S, S[rng.permutation(count)], S[::-1]])  # The last only renumbers columns.
    fit = quietly(
        constrained_tucker, np.stack([tensor] * 3), count, {0: known}, order=3, random_state=0
    )
    assert fit.suits_data.tolist() == [True, False, True]


def test_a_known_factor_with_wrong_phases_does_not_suit():
    rng, S = np.random.default_rng(0), np.fft.fft(np.eye(16))
    actual = S * np.exp(0.3j * rng.normal(size=S.shape))
    clean = tl.cp_to_tensor((None, [actual, cn(rng, 8, 16), cn(rng, 8, 16)]))
    tensor = clean + 0.03 * clean.std() * cn(rng, *clean.shape)
    fits = (constrained_tucker(tensor, 16, {0: x}, random_state=0) for x in (actual, S))
    assert [fit.suits_data for fit in fits] == [True, False]


@pytest.mark.parametrize("load", [datasets.load_IL2data, datasets.load_covid19_serology])
def test_the_prediction_error_is_that_at_hidden_entries_of_real_data(load):
    tensor = load().tensor
    hidden = ~np.isnan(tensor) & (np.random.default_rng(0).random(tensor.shape) < 0.3)
    seen = ~np.isnan(tensor) & ~hidden
    fit = quietly(constrained_tucker, tensor, 3, mask=seen, n_restarts=0, tol=1e-4, random_state=0)
    error = norm((fit.to_tensor() - tensor)[hidden]) / norm(tensor[hidden])
    assert fit.prediction_error == pytest.approx(error, rel=0.1)
    assert fit.completion_error < error / 2
    assert f"expect an error of {fit.prediction_error:.2g}, of which" in str(fit)


def without_a_best_fit(rng, real=True):
    """Return a tensor of rank 3 that fits of rank 2 approach only as their components diverge."""
    core = np.zeros((2, 2, 2))
    core[0, 0, 1] = core[0, 1, 0] = core[1, 0, 0] = 1
    return low_rank(rng, core, (7, 8, 6), noise=1e-3, real=real)[0]


@pytest.mark.parametrize("real", [True, False])
def test_components_that_diverge_are_named_in_their_own_problem(precision, real):
    rng = np.random.default_rng(0)
    sound = low_rank(rng, cp_core(2), (7, 8, 6), real=real)[0]
    tensor = device(1e-9 * np.stack([sound, without_a_best_fit(rng, real)]))
    fit = quietly(constrained_tucker, tensor, cp_core(2), random_state=0)
    assert host(fit.degenerate).tolist() == [False, True]
    assert ["do not interpret the factors" in words for words in fit.reason] == [False, True]


def test_a_weak_pair_that_cancels_is_found_beside_a_strong_component():
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(n, 3)) for n in (7, 8, 6)]
    for U in factors:
        U[:, 0] *= 10
        U[:, 2] = -U[:, 1] + 0.05 * U[:, 2]
    tensor = tl.cp_to_tensor((None, factors))
    assert constrained_tucker(tensor, cp_core(3), init=factors).degenerate
    factors[0][:, 2] *= -1  # The two are as much alike as before, but now they add up.
    tensor = tl.cp_to_tensor((None, factors))
    assert not constrained_tucker(tensor, cp_core(3), init=factors).degenerate


def test_columns_may_cancel_within_a_block_but_blocks_may_not():
    rng, core = np.random.default_rng(0), block_term_core([(2, 2, 1)] * 2)
    tensor, _, (A, B, C) = low_rank(rng, core, (7, 8, 6), noise=0)
    mixing = np.kron(np.eye(2), [[1, 1], [1, 1.01]])  # This changes neither block's tensor.
    mixed = [A @ mixing, B @ np.linalg.inv(mixing).T, C]
    assert not constrained_tucker(tensor, core, init=mixed).degenerate
    twins = [np.c_[x, -x + 0.05 * y] for x, y in (np.hsplit(U, 2) for U in (A, B, C))]
    assert constrained_tucker(tl.tucker_to_tensor((core, twins)), core, init=twins).degenerate


@pytest.mark.parametrize("kind", ["plain", "masked", "non-negative"])
def test_watching_a_batch_or_chunking_it_changes_nothing(kind):
    rng = np.random.default_rng(0)
    noisy, clean, _ = low_rank(rng, cp_core(3), (7, 8, 6))
    tensor = np.stack([clean, abs(noisy), noisy])  # They need different numbers of starts.
    options = {"random_state": 0, "non_negative": kind == "non-negative", "n_restarts": 3}
    options["mask"] = rng.random(noisy.shape) > 0.2 if kind == "masked" else None
    shown = []

    def meddle(factors, error):
        shown.append((factors[2].shape, error.shape))
        factors[0][...] = error[...] = 0

    fit = quietly(constrained_tucker, tensor, cp_core(3), **options)
    watched = quietly(constrained_tucker, tensor, cp_core(3), callback=meddle, **options)
    assert set(shown) == {((3, 6, 3), (3,))}
    for name in ("errors", "status", "n_starts"):
        np.testing.assert_array_equal(getattr(watched, name), getattr(fit, name))
    np.testing.assert_array_equal(watched.factors[0], fit.factors[0])
    with tr.config_context(memory_budget=250_000):
        chunked = quietly(constrained_tucker, tensor, cp_core(3), **options)
    alone = quietly(constrained_tucker, tensor[1], cp_core(3), **options)
    assert_close(chunked.to_tensor(), fit.to_tensor(), 1e-6)
    assert_close(alone.to_tensor(), fit.to_tensor()[1], 1e-6)


def test_no_restarts_is_the_first_start_of_the_default_and_a_callback_can_end_the_steps():
    rng, mixing = np.random.default_rng(0), np.linalg.cholesky(0.9 + 0.1 * np.eye(4)).T
    factors = [np.linalg.qr(rng.normal(size=(20, 4)))[0] @ mixing for _ in range(3)]
    tensor = tl.cp_to_tensor((None, factors)) + 1e-5 * rng.normal(size=(20, 20, 20))
    fit, once = (
        constrained_tucker(tensor, cp_core(4), n_restarts=n, random_state=0) for n in (None, 0)
    )
    np.testing.assert_array_equal(once.errors, fit.errors)
    errors = []

    def until_six(factors, error):
        errors.append(error)
        assert norm(tl.cp_to_tensor((None, factors)) - tensor) / norm(tensor) == pytest.approx(
            error
        )
        return len(errors) == 6

    cut = constrained_tucker(tensor, cp_core(4), init="svd", callback=until_six)
    assert (cut.n_iter, cut.n_starts, cut.status) == (6, 1, tr.Status.ITERATION_LIMIT)


def test_the_absolute_rule_keeps_the_units_of_the_data():
    tensor, _, _ = low_rank(np.random.default_rng(0), cp_core(3), (7, 8, 6))
    options = {"stopping": "absolute", "n_restarts": 0, "random_state": 0}
    small, large = (
        quietly(constrained_tucker, x * tensor, cp_core(3), **options) for x in (1e-9, 1)
    )
    assert small.n_iter == 2 < large.n_iter
