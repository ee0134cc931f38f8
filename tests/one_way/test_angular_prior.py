"""Fewer patterns than elements, from the surface's shape."""

import runpy

import numpy as np
import pytest
from helpers import DATA, cn, db, device, host, power, quietly
from one_way_links import link
from scipy.linalg import hadamard

import tucker_ris as tr
from tucker_ris import Status

SHAPE = (8, 12)


def sparse(rng, *leading, shape=SHAPE):
    """Return cascades of unit power that share three plane waves, which lie off the grid."""
    down, across = np.indices(shape).reshape(2, -1)
    steps = 2 * np.pi * rng.random((2, 3, 1))
    x = (cn(rng, *leading, 3) * [1, 0.3, 0.2]) @ np.exp(1j * (steps[0] * down + steps[1] * across))
    return x * (np.prod(leading) / power(x)) ** 0.5


def capture(rng, cascade, K, snr_db=15, patterns=None):
    S = rng.choice([-1.0, 1.0], size=(K, cascade.shape[-1])) if patterns is None else patterns
    clean = cascade @ S.T + 3 * cn(rng, *cascade.shape[:-1], 1)
    return clean + 10 ** (-snr_db / 20) * cn(rng, *clean.shape), S


def error_db(fit, cascade):
    return db(power(host(fit.cascade) - cascade) / power(cascade))


def test_a_sparse_channel_needs_far_fewer_blocks_than_elements(precision):
    rng = np.random.default_rng(0)
    cascade = sparse(rng, 1, 1)
    Y, S = capture(rng, cascade, 40)
    received = device(1e-6 * Y)
    fit = tr.estimate_one_way(received, device(S), surface_shape=SHAPE)
    assert fit.cascade.dtype == received.dtype
    assert error_db(fit, 1e-6 * cascade) < -11
    # So few blocks cannot show that what wavefronts leave is only noise, so the bar may be wide.
    assert -10 < error_db(fit, 1e-6 * cascade) - db(fit.expected_errors[0]) < 3
    assert "better than ridge regression" in str(fit)
    beams = tr.beamform_one_way(fit)
    assert host(beams.converged)
    assert np.isfinite(host(fit.predict(beams.ris[None]))).all()


@pytest.mark.parametrize("K", [32, 200])
def test_where_the_shape_does_not_help_it_is_ridge_regression(K):
    rng = np.random.default_rng(1)
    cascade = rng.permutation(sparse(rng, 1, 1), axis=-1) * np.exp(6j * rng.random(96))
    Y, S = capture(rng, cascade, K)
    fit = quietly(tr.estimate_one_way, Y, S, surface_shape=SHAPE)
    rows = S - S.mean(0)
    ridge = np.linalg.solve(rows.T @ rows + 96 * 10**-1.5 * np.eye(96), rows.T @ Y[0, 0])
    assert error_db(fit, cascade) < db(power(ridge - cascade)) + 0.3
    assert "it did not help" in str(fit)
    assert fit.status == (Status.CONVERGED if K > 96 else Status.TOO_FEW_BLOCKS)
    assert K > 96 or (64 < fit.blocks_needed < 192 and "measure about" in fit.reason)


def test_the_shape_still_gains_with_more_blocks_than_elements():
    rng = np.random.default_rng(2)
    cascade = sparse(rng, 1, 1)
    Y, S = capture(rng, cascade, 200)
    with_shape, without = (tr.estimate_one_way(Y, S, surface_shape=x) for x in (SHAPE, None))
    assert error_db(with_shape, cascade) < error_db(without, cascade) - 3


def test_antennas_share_the_spectrum_and_each_matrix_has_rank_one():
    rng = np.random.default_rng(3)
    cascade = sparse(rng, 3, 1) * cn(rng, 2, 1)
    fit = tr.estimate_one_way(*capture(rng, cascade, 32), surface_shape=SHAPE)
    assert error_db(fit, cascade) < -13
    assert np.linalg.svd(fit.cascade.transpose(2, 0, 1))[1][:, 1].max() < 1e-9


def test_a_band_keeps_its_delay_profile():
    rng, f = np.random.default_rng(4), 312.5e3 * np.arange(32)
    cascade = np.exp(-2j * np.pi * f * 80e-9)[:, None, None, None] * sparse(rng, 1, 1)
    Y, S = capture(rng, cascade, 40, snr_db=5)
    band, apart = (
        tr.estimate_one_way(Y, S, frequencies=x, surface_shape=SHAPE) for x in (f, "unknown")
    )
    assert error_db(band, cascade) < error_db(apart, cascade) - 2


def test_a_source_in_the_near_field_is_found():
    rng, n = np.random.default_rng(5), np.arange(16) - 7.5
    cascade = sparse(rng, 1, 1, shape=(16, 16)) * np.exp(
        1j * np.pi / 32 * np.add.outer(n**2, n**2).ravel()
    )
    fit = tr.estimate_one_way(*capture(rng, cascade, 80), surface_shape=(16, 16))
    assert fit.curvature == pytest.approx(1, abs=0.15)
    assert error_db(fit, cascade) < -11
    assert "apertures away" in str(fit)


@pytest.mark.parametrize("rows", [hadamard(64) * 1.0, np.fft.fft(np.eye(64))])
@pytest.mark.parametrize("shuffled", [False, True])
def test_patterns_that_alias_directions_are_flagged_until_they_are_scrambled(rows, shuffled):
    rng = np.random.default_rng(6)
    cascade, S = sparse(rng, 1, 1, shape=(8, 8)), (rng.permutation(rows) if shuffled else rows)[:32]
    plain, scrambled = (
        quietly(tr.estimate_one_way, *capture(rng, cascade, 32, patterns=x), surface_shape=(8, 8))
        for x in (S, S * rng.choice([-1, 1], 64))
    )
    assert plain.status == Status.ALIASED_PATTERNS
    assert scrambled.converged


def test_noise_and_wrong_patterns_are_not_believed():
    rng = np.random.default_rng(7)
    Y, S = capture(rng, sparse(rng, 1, 1), 40)
    wrong = np.stack(
        [cn(rng, 1, 1, 40) for _ in range(6)] + [np.roll(Y, n, -1) for n in range(1, 7)]
    )
    assert not quietly(tr.estimate_one_way, wrong, S, surface_shape=SHAPE).converged.any()


def test_terms_for_each_block_need_more_blocks_than_elements():
    short, long = (link(0, K=K, F=16, direct_db=5, phase=np.inf) for K in (12, 80))
    with pytest.raises(tr.IdentifiabilityError, match="cannot be combined with surface_shape"):
        short.fit(surface_shape=(4, 4), block_phase=True)
    assert "not synchronised" in short.fit(surface_shape=(4, 4)).reason
    fit = long.fit(surface_shape=(4, 4))
    assert fit.converged & fit.has_block_phase
    assert long.error_db(fit) < long.error_db(long.fit()) + 0.3


@pytest.mark.parametrize(
    ("shape", "message"), [((4, 5), "N = 16"), (16, "pair"), ((4.0, 4), "integer")]
)
def test_a_bad_shape_is_named(shape, message):
    with pytest.raises(ValueError, match=message):
        link(0).fit(surface_shape=shape)


def test_a_repeated_reference_pattern_aliases_nothing():
    rng = np.random.default_rng(8)
    S = rng.choice([-1.0, 1.0], size=(64, 96))
    S[::4] = -1
    assert tr.estimate_one_way(
        *capture(rng, sparse(rng, 1, 1), 64, patterns=S), surface_shape=SHAPE
    ).converged


def test_groups_are_fitted_as_groups_whatever_the_shape():
    rng = np.random.default_rng(9)
    Y, S = capture(rng, sparse(rng, 1, 1), 60, 40, tr.design_patterns(SHAPE, 60, group="columns"))
    fit = quietly(tr.estimate_one_way, Y, S, surface_shape=SHAPE)
    assert fit.status == Status.INCOMPLETE_PATTERNS
    assert tr.beamform_one_way(fit).converged


def test_a_step_of_the_learning_that_diverges_is_dropped_without_a_warning():
    with_shape = runpy.run_path(DATA.parent / "benchmarks" / "stress_power_and_shape.py")[
        "with_shape"
    ]
    converged, excess_db, _ = with_shape(100_082)
    assert (converged, abs(excess_db) < 3) == (True, True)
