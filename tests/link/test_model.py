"""The paper's algebra, from the signal of one slot to the Tucker-4 form."""

import numpy as np
import tensorly as tl
from helpers import (
    MATRICES,
    assert_close,
    cn,
    dense_core,
    device,
    host,
    kolda,
    kr,
    kron,
    random_link,
    slot_by_slot,
    unpack,
    vec,
)
from hypothesis import given
from hypothesis import strategies as st

import tucker_ris as tr
from tucker_ris import tenalg
from tucker_ris.decomposition import KhatriRaoCore

rngs = st.integers(0, 2**32 - 1).map(np.random.default_rng)
sizes = st.integers(1, 4)


@st.composite
def links(draw):
    M, L, N, K = (draw(sizes) for _ in range(4))
    T, P = M + draw(st.integers(0, 2)), L + draw(st.integers(0, 2))
    return draw(rngs), M, L, N, T, K, P, (), draw(st.sampled_from([1.0, 1e-5]))


def our_kr(*matrices):
    return host(tenalg.khatri_rao([device(x) for x in matrices]))


def our_kron(A, B):
    return host(tenalg.kron(device(A), device(B)))


def filtered(link):
    channels, protocol = random_link(*link)
    H_d, G_d, H_u, G_u, _, _, S_d, S_u = unpack(channels, protocol)
    Q = tr.matched_filter(tr.simulate(channels, protocol).received, protocol)
    return Q, [H_u, H_d, kr(S_d.T, S_u.T).T, kr(G_d.T, G_u.T).T]


@given(rngs, sizes, sizes, sizes, sizes, sizes)
def test_mixed_product_identity(backend, rng, i, j, k, l, r):
    A, B, C, D = cn(rng, i, j), cn(rng, k, l), cn(rng, j, r), cn(rng, l, r)
    assert_close(our_kr(A @ C, B @ D), our_kron(A, B) @ our_kr(C, D))
    assert_close(our_kr(C, D), kr(C, D))


@given(rngs, sizes, sizes, sizes, sizes)
def test_vec_identity(backend, rng, i, j, k, l):
    A, B, C = cn(rng, i, j), cn(rng, j, k), cn(rng, k, l)
    assert_close(our_kron(C.T, A) @ vec(B), vec(A @ B @ C))


@given(rngs, sizes, sizes, sizes)
def test_vec_identity_for_a_diagonal(backend, rng, i, j, k):
    A, b, C = cn(rng, i, j), cn(rng, j), cn(rng, j, k)
    assert_close(our_kr(C.T, A) @ b, vec(A @ np.diag(b) @ C))


@given(rngs, sizes)
def test_diagonals_commute(backend, rng, n):
    a, b = cn(rng, n), cn(rng, n)
    assert_close(our_kr(a[None], np.eye(n, dtype=complex)) @ b, np.diag(b) @ a)


@given(links())
def test_simulation_is_the_slot_by_slot_signal(precision, link):
    channels, protocol = random_link(*link)
    received = tr.simulate(channels, protocol).received
    assert received.dtype == channels.H_d.dtype
    expected = slot_by_slot(*(x.astype(complex) for x in unpack(channels, protocol)))
    assert_close(received, expected, 1e-4 if precision == "single" else 1e-12)


@given(links())
def test_each_step_to_the_tucker_form(backend, link):
    channels, protocol = random_link(*link)
    H_d, G_d, H_u, G_u, X, C, S_d, S_u = unpack(channels, protocol)
    received = tr.simulate(channels, protocol).received
    Q, M = host(tr.matched_filter(received, protocol)), len(X)
    for k in range(len(S_d)):
        down, up = H_d @ np.diag(S_d[k]) @ G_d.T, H_u @ np.diag(S_u[k]) @ G_u.T
        # Without the pilots, a block's repetitions are a PARAFAC tensor in the code.
        unpiloted = [host(received)[:, :, k, p] @ np.linalg.pinv(X) for p in range(len(C))]
        assert_close(np.stack([vec(x) for x in unpiloted], 1), kr(down, up) @ C.T, 1e-8)
        # Without the code, a Khatri-Rao product remains, which separates the four channels.
        block = Q[:, :, k].reshape(M * M, -1, order="F")
        assert_close(block, kr(down, up), 1e-8)
        separated = np.kron(H_d, H_u) @ np.diag(np.kron(S_d[k], S_u[k])) @ kr(G_d.T, G_u.T)
        assert_close(block, separated, 1e-8)


@given(links())
def test_filtered_signal_is_the_tucker_tensor(backend, link):
    Q, factors = filtered(link)
    core, factors = KhatriRaoCore(link[3], link[3]), [device(x) for x in factors]
    assert_close(core.to_dense(), dense_core(link[3], link[3]))
    assert_close(tl.tucker_to_tensor((core.to_dense(), factors)), Q, 1e-8)
    assert_close(core.to_tensor(factors), Q, 1e-8)


@given(links(), st.integers(0, 3))
def test_unfoldings_in_both_conventions(backend, link, mode):
    Q, factors = filtered(link)
    R, others = dense_core(link[3], link[3]), factors[:mode] + factors[mode + 1 :]
    paper = factors[mode] @ kolda(R, mode) @ kron(*reversed(others)).T
    assert_close(kolda(host(Q), mode), paper, 1e-8)
    ascending = factors[mode] @ host(tl.unfold(device(R), mode)) @ kron(*others).T
    assert_close(tl.unfold(Q, mode), ascending, 1e-8)
    assert_close(tenalg.unfold(Q, mode, 4), ascending, 1e-8)


@given(links())
def test_multimode_unfolding(backend, link):
    Q, (H_u, H_d, S, G) = filtered(link)
    identity = np.eye(link[3] ** 2)
    R = host(KhatriRaoCore(link[3], link[3]).to_dense()).reshape(len(identity), -1, order="F")
    assert_close(R, kr(identity, identity).T)
    expected = np.kron(H_d, H_u) @ R @ np.kron(G, S).T
    assert_close(host(Q).reshape(link[1] ** 2, -1, order="F"), expected, 1e-8)


@given(links())
def test_ambiguities_change_neither_signal_nor_score(backend, link):
    channels, protocol = random_link(*link)
    rng, L, N = link[0], link[2], link[3]
    H_d, G_d, H_u, G_u = (host(getattr(channels, name)) for name in MATRICES)
    d, u, delta = cn(rng, N), cn(rng, N), cn(rng, L, 1)
    twin = tr.Channels(*map(device, (H_d * d, G_d / d * delta, H_u * u, G_u / u / delta)))
    assert_close(tr.simulate(twin, protocol).received, tr.simulate(channels, protocol).received)
    for alignment in ("best", "reference"):
        assert max(float(x) for x in tr.nmse(channels, twin, alignment).values()) < 1e-20


@given(
    rngs, st.integers(2, 4), st.integers(1, 3), st.integers(1, 4), st.sampled_from(["ml", "tals"])
)
def test_exact_recovery_without_noise(backend, rng, M, L, N, method):
    channels, protocol = random_link(rng, M, L, N, M + 1, 4 * N + N * N, L + 1, scale=1e-4)
    result = tr.estimate(tr.simulate(channels, protocol).received, protocol, method, n_iter_max=500)
    assert result.converged
    assert max(float(x) for x in tr.nmse(channels, result).values()) < 1e-16
