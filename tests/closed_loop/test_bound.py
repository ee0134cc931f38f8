"""The bound and the identifiability check, against numerical derivatives."""

import numpy as np
import pytest
import scipy.linalg
from helpers import (
    CASCADES,
    MATRICES,
    SIGNALS,
    assert_close,
    cn,
    db,
    device,
    find_channels,
    host,
    random_link,
    unpack,
)

import tucker_ris as tr


def as_matrices(x, like):
    z = x[: len(x) // 2] + 1j * x[len(x) // 2 :]
    parts = np.split(z, np.cumsum([m.size for m in like])[:-1])
    return [part.reshape(m.shape) for part, m in zip(parts, like, strict=True)]


def moments(matrices, X, C, S_d, S_u, variances):
    """Return the mean and covariance of each block's filtered samples, from the raw signal.

    The four channels may be followed by the direct paths, and then by the blocks' phases.
    """
    H_d, G_d, H_u, G_u, D_d, D_u, phases = [
        *matrices,
        *(0, 0, np.zeros(len(S_d)))[len(matrices) - 4 :],
    ]
    M, T = X.shape
    filters = np.kron(np.kron(np.linalg.pinv(C), np.linalg.pinv(X).T), np.eye(M))
    means, covariances = [], []
    for s_d, s_u, phase in zip(S_d, S_u, phases.real, strict=True):
        A_d, A_u = D_d + H_d @ np.diag(s_d) @ G_d.T, D_u + H_u @ np.diag(s_u) @ G_u.T
        echo = np.exp(1j * phase) * np.vstack([np.kron(np.eye(T), A_u @ np.diag(c)) for c in C])
        means.append(filters @ echo @ (A_d.T @ X).ravel("F"))
        raw = variances[0] * echo @ echo.conj().T + variances[1] * np.eye(len(echo))
        covariances.append(filters @ raw @ filters.conj().T)
    return np.array(means), np.array(covariances)


def numerical_fisher(matrices, signals, variances):
    z = np.concatenate([m.ravel() for m in matrices])
    x, step = np.concatenate([z.real, z.imag]), 1e-5

    def at(point):
        return moments(as_matrices(point, matrices), *signals, variances)

    pairs = [(at(x + step * e), at(x - step * e)) for e in np.eye(len(x))]
    d_mean, d_cov = (np.array([(p[i] - m[i]) / (2 * step) for p, m in pairs]) for i in (0, 1))
    inverse = np.linalg.inv(at(x)[1])
    whitened = inverse @ d_cov
    mean_term = np.einsum("aki,kij,bkj->ab", d_mean.conj(), inverse, d_mean, optimize=True)
    return x, 2 * mean_term.real + np.einsum(
        "akij,bkji->ab", whitened, whitened, optimize=True
    ).real


@pytest.mark.parametrize("alignment", ["best", "reference"])
@pytest.mark.parametrize("orthogonal", [True, False])
def test_bound_is_the_inverse_of_a_numerical_fisher_matrix(backend, alignment, orthogonal):
    (M, L, N), variances = (3, 2, 3), (2.0, 0.7)
    channels, protocol = random_link(np.random.default_rng(0), M, L, N, 4, 7, 3)
    if orthogonal:
        protocol = tr.design_protocol(M, L, N, 4, 7, 3)
    arrays = unpack(channels, protocol)
    x, fisher = numerical_fisher(arrays[:4], arrays[4:], variances)
    values, vectors = np.linalg.eigh(fisher)
    assert (values < 1e-9 * values[-1]).sum() == 4 * N + L
    # The bound is the NMSE of small errors whose outer products sum to the inverse.
    errors = 1e-6 * (vectors / np.sqrt(abs(values)))[:, 4 * N + L :].T
    moved = [as_matrices(x + error, arrays[:4]) for error in errors]
    scores = tr.nmse(
        channels, tr.Channels(*(device(np.array(m)) for m in zip(*moved, strict=True))), alignment
    )
    bound = tr.cramer_rao_bound(channels, protocol, variances, alignment)
    assert list(bound) == list(scores)
    for key, score in scores.items():
        assert_close(bound[key], 1e12 * host(score).sum(), 1e-4)


@pytest.mark.parametrize("alignment", ["best", "reference"])
@pytest.mark.parametrize("case", ["direct", "phase", "lost", "known", "direct phase lost known"])
def test_bound_of_a_real_link_is_that_of_a_numerical_fisher_matrix(alignment, case):
    (M, L, N, K), variances, rng = (3, 2, 3, 10), (2.0, 0.7), np.random.default_rng(0)
    channels, protocol = random_link(rng, M, L, N, 4, K, 3)
    *matrices, X, C, S_d, S_u = unpack(channels, protocol)
    valid = np.arange(K) != (4 if "lost" in case else -1)
    matrices += [*("direct" in case) * cn(rng, 2, M, L), rng.normal(size=valid.sum()) + 0j]
    x, fisher = numerical_fisher(matrices, (X, C, S_d[valid], S_u[valid]), variances)
    is_free = ["known" not in case, True] * 2 + ["direct" in case] * 2 + ["phase" in case]
    free = np.tile(np.repeat(is_free, [m.size for m in matrices]), 2)
    values, vectors = np.linalg.eigh(fisher * np.outer(free, free))
    seen = values > 1e-9 * values[-1]
    errors = 1e-6 * (vectors[:, seen] / np.sqrt(values[seen])).T
    kept = 6 if "direct" in case else 4
    moved = zip(*(as_matrices(x + error, matrices)[:kept] for error in errors), strict=True)
    truth = tr.Channels(*matrices[:kept])
    scores = tr.nmse(truth, tr.Channels(*map(np.array, moved)), alignment)
    model = {"block_phase": "phase" in case, "known_H": "known" in case, "valid_blocks": valid}
    bound = tr.cramer_rao_bound(truth, protocol, variances, alignment, **model)
    assert list(bound) == list(scores)
    for key, score in scores.items():
        assert bound[key] == pytest.approx(1e12 * score.sum(), rel=1e-4, abs=1e-12)


@pytest.mark.parametrize("source", ["rayleigh", "cdl_d_los"])
@pytest.mark.parametrize("real_link", [False, True])
def test_the_bound_without_a_matrix_is_near_the_exact_one(backend, source, real_link):
    channels, protocol, options = find_channels(source, 1), tr.design_protocol(), {}
    if real_link:  # With a code that couples the antennas, too.
        code = protocol.code + 0.2 * device(cn(np.random.default_rng(0), 8, 4))
        protocol = tr.Protocol(protocol.pilots, code, protocol.ris_downlink, protocol.ris_uplink)
        channels = tr.with_direct_path(channels, 0, random_state=0)
        options = {"block_phase": True, "valid_blocks": np.arange(64) > 3}
    variances = tr.simulate(channels, protocol, 10).noise_variance
    exact = tr.cramer_rao_bound(channels, protocol, variances, **options)
    with tr.config_context(memory_budget="10M"):
        sampled = tr.cramer_rao_bound(channels, protocol, variances, **options)
    for key in exact:
        assert 0 < abs(db(sampled[key]) - db(exact[key])) < (0.4 if key in CASCADES else 1)


def test_the_bound_without_a_matrix_does_not_depend_on_the_pilots_rounding():
    """Rounding differs between processors, and decides orthogonal pilots' singular vectors."""
    channels, exact = tr.rayleigh_channels(random_state=0), tr.design_protocol()
    pilots = exact.pilots + 1e-14 * cn(np.random.default_rng(0), *exact.pilots.shape)
    rounded = tr.Protocol(pilots, exact.code, exact.ris_downlink, exact.ris_uplink)
    with tr.config_context(memory_budget="10M"):
        one, other = (tr.cramer_rao_bound(channels, x, (1.0, 1.0)) for x in (exact, rounded))
    for key in CASCADES:
        assert one[key] == pytest.approx(other[key], rel=1e-4)


@pytest.mark.parametrize("N", [8, 15, 16])
@pytest.mark.parametrize(
    "patterns", ["auto", "paper", "shuffled_dft", "random_phase", "quantized", "on_off"]
)
def test_patterns_of_any_kind_can_separate_a_direct_path(patterns, N):
    protocol = tr.design_protocol(4, 2, N, patterns=patterns, direct=True)
    assert tr.check_identifiability(protocol, direct=True)
    for S in (protocol.ris_downlink, protocol.ris_uplink):
        assert np.linalg.matrix_rank(np.c_[S, np.ones(len(S))]) == N + 1


def test_a_known_H_needs_three_blocks():
    for K in (2, 3):
        report = tr.check_identifiability(tr.design_protocol(n_blocks=K), known_H=True)
        assert (bool(report), report.min_blocks, report.expected_null_dimension) == (K == 3, 3, 4)


def test_bound_ignores_scale_and_keeps_precision(precision):
    protocol, bounds = tr.design_protocol(3, 2, 4), []
    for loss in (0, 90):
        channels = tr.rayleigh_channels(3, 2, 4, (2, 1), path_loss_db=loss, random_state=0)
        variances = tr.simulate(channels, protocol, 20).noise_variance
        bounds.append(tr.cramer_rao_bound(channels, protocol, variances)["cascade_u"])
    assert bounds[0].dtype == channels.H_d.real.dtype
    assert_close(*bounds, 1e-4)
    assert not host(tr.cramer_rao_bound(channels, protocol, (0, 0))["H_d"]).any()
    assert (
        host(tr.cramer_rao_bound(channels, protocol, (variances[0], 0))["cascade_d"]) > 1e-5
    ).all()


def test_best_scaling_is_least_squares_and_bad_estimates_are_kept(backend):
    rng = np.random.default_rng(0)
    truth, _ = random_link(rng)
    noisy = [
        host(getattr(truth, name)) + 0.3 * cn(rng, *getattr(truth, name).shape) for name in MATRICES
    ]
    guess = tr.Channels(*map(device, noisy))
    design = np.stack(
        [(host(guess.cascade_d) * (np.arange(6) % 2 == l)[:, None]).ravel() for l in (0, 1)], 1
    )
    target = host(truth.cascade_d).ravel()
    expected = np.linalg.lstsq(design, target)[1][0] / np.vdot(target, target).real
    assert_close(tr.nmse(truth, guess)["cascade_d"], expected)
    assert float(tr.nmse(truth, tr.Channels(*(device(0 * x) for x in noisy)))["cascade_u"]) == 1
    assert float(tr.nmse(truth, tr.Channels(*(device(np.nan * x) for x in noisy)))["G_u"]) == np.inf


@pytest.mark.parametrize(
    ("K", "patterns"),
    [(2, "random_phase"), (3, "random_phase"), (4, "paper"), (8, "on_off"), (8, "dft")],
)
def test_null_dimension_is_that_of_a_numerical_jacobian(backend, K, patterns):
    protocol = tr.design_protocol(3, 2, 4, 3, K, 2, patterns=patterns)
    rng, signals = np.random.default_rng(0), [host(getattr(protocol, name)) for name in SIGNALS]
    _, fisher = numerical_fisher([cn(rng, n, 4) for n in (3, 2, 3, 2)], signals, (0, 1))
    values = np.linalg.eigvalsh(fisher)
    assert (
        tr.check_identifiability(protocol).null_dimension == (values < 1e-10 * values[-1]).sum() / 2
    )


def test_the_papers_conditions_are_not_sufficient():
    report = tr.check_identifiability(tr.design_protocol(n_blocks=4, patterns="random_phase"))
    assert all(report.paper_conditions.values())
    assert (bool(report), report.null_dimension, report.min_blocks) == (False, 144, 6)
    assert "240 < 348. Use at least K = 6" in str(report)
    assert tr.check_identifiability(tr.design_protocol(n_blocks=6)).null_dimension == 36


def changed(name, change):
    protocol = tr.design_protocol()
    return tr.Protocol(
        **{n: getattr(protocol, n) for n in SIGNALS} | {name: change(getattr(protocol, name))}
    )


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        (tr.design_protocol(n_slots=7), "T >= M fails: 7 slots for 8"),
        (tr.design_protocol(n_codes=3), "P >= L fails: 3 codes for 4"),
        (tr.design_protocol(2, 1, 16, n_blocks=7), "L K M >= N fails: 14 < 16"),
        (tr.design_protocol(n_blocks=4), "at least K = 6"),
        (tr.design_protocol(patterns="hadamard"), "trade places"),
        (tr.design_protocol(n_blocks=16, patterns="paper"), "trade places"),
        (changed("code", lambda C: C[:, [0, 1, 2, 2]]), "code has rank 3"),
        (changed("pilots", lambda X: X[[0] * 8]), "pilots have rank 1"),
        (
            changed("ris_uplink", lambda S: S * (np.arange(16) != 5)),
            "ris_uplink, element 5 .* never on",
        ),
        (changed("ris_downlink", lambda S: S[:, np.arange(16) % 15]), "rank test fails"),
        (changed("ris_downlink", lambda S: 0 * S), "never on"),
    ],
)
def test_flawed_protocols_are_explained_and_refused(protocol, message):
    report = tr.check_identifiability(protocol)
    assert not report
    shape = protocol.n_bs, protocol.n_slots, protocol.n_blocks, protocol.n_codes
    with pytest.raises(tr.IdentifiabilityError, match=message):
        tr.estimate(np.ones(shape), protocol)


def test_two_hadamard_designs_really_let_elements_trade_places():
    S = scipy.linalg.hadamard(16)[:, :4]
    protocol, channels = (
        tr.Protocol(np.eye(3), np.eye(2), S, S),
        tr.rayleigh_channels(3, 2, 4, random_state=0),
    )
    twin = tr.Channels(*(getattr(channels, name)[:, np.arange(4) ^ 1] for name in MATRICES))
    assert_close(tr.simulate(twin, protocol).received, tr.simulate(channels, protocol).received)
    assert not tr.check_identifiability(protocol)


def test_only_tals_needs_the_last_condition():
    protocol = tr.design_protocol(2, 2, 12, n_blocks=30)
    assert tr.check_identifiability(protocol)
    assert "K M^2 >= N^2 fails: 120 < 144" in str(tr.check_identifiability(protocol, "tals"))


@pytest.mark.parametrize("K", [*range(6, 20), 31, 32, 33, 100])
def test_default_design_is_identifiable_for_any_K(K):
    assert tr.check_identifiability(tr.design_protocol(n_blocks=K))


def test_rank_test_scales_to_a_large_surface():
    protocol = tr.design_protocol(4, 2, 256, n_blocks=512)
    assert tr.check_identifiability(protocol).null_dimension == 2 * 256 + 2
    protocol.ris_uplink[:, 1] = protocol.ris_uplink[
        :, 0
    ]  # The cached answer must not survive this.
    assert "rank test fails" in str(tr.check_identifiability(protocol))


def test_a_large_surface_is_identifiable():
    """Its vectors are long enough for numpy to overwrite an operand that seems a temporary."""
    assert tr.check_identifiability(tr.design_protocol(4, 4, 1100, 4, 2200, 4)).identifiable
