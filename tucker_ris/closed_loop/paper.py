"""The paper's estimator, in the paper's order: matched filter, TALS, and KRF.

    P. R. B. Gomes, A. L. Magalhães and A. L. F. de Almeida, "Joint Downlink-Uplink Channel
    Estimation for Non-Reciprocal RIS-Assisted Communications", arXiv:2412.16301.

The base station sends the pilots X in each block k, the terminal echoes them with each row p of the
code C, and the base station receives (Section II)::

    Y[k, p] = H_u D_k(S_u) G_u^T  D_p(C)  G_d D_k(S_d) H_d^T X + noise

where ``D_k(S)`` is the diagonal matrix of row k of S. Every array here that depends on the data has
one leading axis of independent problems. What we add to the paper, a better start, restarts and a
verdict, is in ``paper_search.py``.
"""

from typing import NamedTuple

from ..backend import Array, check_memory, ops
from ..decomposition import (
    FixedFactor,
    KhatriRaoCore,
    StoppingRule,
    solve_tals,
    split_columns,
    tals_bytes,
)
from ..link import Link, Protocol, apply_filters, remember, signals_of
from ..tenalg import expand, khatri_rao, kron, normalize, pinv


def filter_to_tucker(protocol: Protocol, received: Array) -> Array:
    """Remove the pilots and the code, which leaves a Tucker-4 tensor (Section III).

    ::

        Q = Y x_2 (X^+)^T x_4 C^+
          = R x_1 H_u x_2 H_d x_3 S x_4 G^T + noise

    Y is (M, T, K, P) and Q is (M, M, K, L). The core R is known, and so is S. The pseudo-inverse
    of X is the paper's ``X^H`` where the pilots are orthonormal.
    """

    def filters() -> tuple[Array, Array]:
        X, C, _, _ = (ops.detach(x) for x in signals_of(protocol, received))
        return pinv(X), pinv(C)

    key = ("matched filters", ops.is_single(received))
    return apply_filters(received, *remember(protocol, key, filters))


def known_factor(protocol: Protocol, like: Array) -> FixedFactor:
    """Return what is known of the Tucker-4 model: its third factor, and its core (Section III).

    With ``<>`` the Khatri-Rao product::

        S = (S_d^T <> S_u^T)^T      (K, N^2), known
        G =  G_d^T <> G_u^T         (N^2, L), unknown
        R[u, d, d N + u, d N + u] = 1, and zero elsewhere
    """

    def build() -> FixedFactor:
        _, _, S_d, S_u = (ops.detach(x) for x in signals_of(protocol, like))
        S, N = ops.contiguous(khatri_rao([S_d.T, S_u.T]).T), protocol.n_ris
        return FixedFactor(S, KhatriRaoCore(N, N))

    return remember(protocol, ("known factor", ops.is_single(like)), build)


class TalsFit(NamedTuple):
    """The three unknown factors of the Tucker-4 model, and how their iteration ended."""

    H_u: Array
    H_d: Array
    G_T: Array
    stopped: Array
    n_iter: Array


def trilinear_als(
    protocol: Protocol, Q: Array, start: tuple[Array, ...], rule: StoppingRule
) -> TalsFit:
    """Stage 1, TALS: fit one factor at a time, until the residual settles (Algorithm 1, 2 to 7).

    ::

        H_u = [Q]_(1) ( [R]_(1) (G^T kron S kron H_d)^T )^+
        H_d = [Q]_(2) ( [R]_(2) (G^T kron S kron H_u)^T )^+
        G^T = [Q]_(4) ( [R]_(4) (S kron H_d kron H_u)^T )^+

    ``start`` holds H_u, H_d and G^T. The public ``decomposition.tals`` makes these updates through
    their normal equations, since the Kronecker products take 34 GB in the paper's own setting.
    """
    fit = solve_tals(known_factor(protocol, Q), Q, [start], rule, (Q.shape[0],))
    H_u, H_d, _, G_T = fit.factors
    return TalsFit(H_u, H_d, G_T, fit.converged, fit.n_iter)


def split_by_krf(fit: TalsFit) -> tuple[Link, Link]:
    """Stage 2, KRF: split G into the downlink's and the uplink's (Algorithm 1, 8 and 9).

    ::

        G[:, l] = G_d[l] kron G_u[l]

    So column l, folded to N x N, has rank one, and its top singular vectors are the two rows.
    """
    # TALS leaves the scale of each column of H arbitrary. With those scales in G, the errors of G
    # are about white, as the rank-one approximation assumes.
    u, d = (_column_norms(H) for H in (fit.H_u, fit.H_d))
    G_T, size = normalize(ops.where_finite(fit.G_T * kron(d, u)), 2)
    N = fit.H_u.shape[-1]
    G_d, G_u = (x.swapaxes(1, 2) for x in split_columns(G_T.swapaxes(1, 2), (N, N)))
    return Link(fit.H_d / d, G_d * expand(size, 2), None), Link(fit.H_u / u, G_u, None)


def _column_norms(H: Array) -> Array:
    """Return the (B, 1, N) norms of the columns, relative to the whole matrix."""
    return (ops.abs2(normalize(H, 2)[0]).sum(1)[:, None] + ops.eps(H)) ** 0.5


def check_tals_memory(protocol: Protocol, itemsize: int) -> int:
    """Return the working memory of one problem, or refuse it."""
    M, N = protocol.n_bs, protocol.n_ris
    size = tals_bytes((M, M, protocol.n_blocks, protocol.n_ut), N * N, itemsize)
    check_memory(f"method='tals' with N = {N}", size, "Use method='ml', which grows as K N")
    return size
