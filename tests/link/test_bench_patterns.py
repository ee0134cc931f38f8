"""The patterns that a bench plays, and the record of the powers that it reads."""

import numpy as np
import pytest
from helpers import db, host

import tucker_ris as tr


def with_constant(patterns):
    return np.c_[patterns, np.ones(len(patterns))]


@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.parametrize(
    ("N", "K"), [(1, 2), (2, 3), (4, 5), (16, 17), (16, 18), (30, 41), (64, 16), (64, 300)]
)
def test_every_element_is_balanced_and_the_direct_path_separable(N, K, bits):
    for seed in range(5):
        S = tr.design_patterns(N, K, bits, seed)
        states = S if bits == 1 else np.round(np.angle(S) / (2 * np.pi) * 2**bits) % 2**bits
        counts = np.array([(states == state).sum(0) for state in range(2**bits)])
        assert (counts.sum(0) == K).all()
        assert np.ptp(counts, axis=0).max() <= 1
        assert np.linalg.matrix_rank(with_constant(S)) == min(K, N + 1)
        assert bits == 1 or np.allclose(S, np.exp(2j * np.pi * states / 2**bits))


@pytest.mark.parametrize("bits", [1, 2])
def test_least_squares_is_near_that_of_orthogonal_patterns(bits):
    """Random patterns lose K / (K - N), which is 2.4 dB here."""
    S = tr.design_patterns(256, 600, bits)
    A = with_constant(2 * S - 1 if bits == 1 else S)
    assert db(600 * np.linalg.inv(A.conj().T @ A).diagonal().real.mean()) < 0.5


def test_no_product_of_two_elements_imitates_a_third():
    S = 2.0 * tr.design_patterns(32, 256) - 1
    assert abs(np.einsum("ka,kb,kc->abc", S, S, S)).max() < 0.4 * 256


def test_the_reference_comes_at_even_steps_and_nothing_else_repeats():
    S = tr.design_patterns(64, 600)
    references = np.flatnonzero((S[0] == S).all(1))
    assert (references[-1], set(np.diff(references))) == (599, {33, 34})
    assert len(np.unique(S, axis=0)) == 600 - len(references) + 1
    assert len(np.unique(tr.design_patterns(64, 48), axis=0)) == 48


@pytest.mark.parametrize(
    ("group", "tile"), [("rows", (1, 6)), ("columns", (4, 1)), ((2, 3), (2, 3))]
)
def test_groups_switch_together(group, tile):
    S = tr.design_patterns((4, 6), 40, group=group).reshape(40, 4, 6)
    leaders = S[:, :: tile[0], :: tile[1]]
    np.testing.assert_array_equal(S, np.kron(leaders, np.ones((1, *tile))))
    assert np.linalg.matrix_rank(with_constant(leaders.reshape(40, -1))) == leaders[0].size + 1


def test_the_default_number_follows_the_groups_and_the_reading():
    assert len(tr.design_patterns(64)) == 512
    assert len(tr.design_patterns(64, reading="complex")) == 256
    assert len(tr.design_patterns((16, 16), group="rows")) == 128
    assert len(tr.design_patterns(2)) == 64


def test_a_seed_gives_the_same_patterns_on_every_backend(backend):
    with tr.config_context("numpy"):
        expected, other = tr.design_patterns(8, 20), tr.design_patterns(8, 20, random_state=1)
    np.testing.assert_array_equal(host(tr.design_patterns(8, 20)), expected)
    assert (other != expected).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_ris": 16, "group": "rows"}, "rows and columns"),
        ({"n_ris": (4, 4), "group": (3, 1)}, "do not fill"),
        ({"n_ris": (4, 4), "group": "colums"}, "Did you mean 'columns'"),
        ({"n_ris": 16, "n_blocks": 1}, "at least 2"),
        ({"n_ris": 16, "bits": 7}, "at most 6"),
        ({"n_ris": 10**6}, "more than this machine has"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(ValueError, match=message):
        tr.design_patterns(**arguments)


def test_a_capture_of_powers_checks_its_shapes_and_indexes_its_links(backend):
    S = tr.design_patterns(4, 10)
    capture = tr.PowerCapture(tr.to_backend(-np.arange(30).reshape(3, 10)), S)
    assert (host(capture[1].power_dbm)[0], tuple(capture[1].patterns.shape)) == (-10, (10, 4))
    with pytest.raises(ValueError, match="transposed"):
        tr.PowerCapture(capture.power_dbm, S.T)
    with pytest.raises(ValueError, match="must be real"):
        tr.PowerCapture(capture.power_dbm + 0j, S)


def test_the_reference_comes_as_often_as_asked_even_with_few_blocks():
    patterns = tr.design_patterns(256, 65, reference_every=8)
    assert np.flatnonzero((patterns == patterns[0]).all(1)).tolist() == list(range(0, 65, 8))
    assert len(np.unique(patterns, axis=0)) == 57
    with pytest.raises(ValueError, match="reference_every"):
        tr.design_patterns(16, 64, reference_every=1)
