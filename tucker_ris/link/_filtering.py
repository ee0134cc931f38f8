"""The paper's two matched filters."""

import tensorly as tl

from ..backend import Array, ArrayLike, ResultArray, on_input_device, ops
from ..tenalg import pinv
from ._protocol import Protocol, signals_of
from ._simulation import admit_signal


def numerical_rank(matrix: Array) -> int:
    """Count the singular values that a least-squares filter could invert."""
    values = ops.svd(ops.detach(matrix))[1]
    return int((values > max(1e-6, 100 * ops.eps(matrix)) * values[0]).sum())


def rank_problems(protocol: Protocol) -> list[str]:
    """Say what keeps the pilots or the code from being filtered out."""
    X, C, _, _ = signals_of(protocol)
    (M, T), (P, L) = X.shape, C.shape
    problems = []
    if T < M:
        problems.append(f"T >= M fails: {T} slots for {M} BS antennas. Use n_slots >= {M}.")
    elif (rank := numerical_rank(X)) < M:
        problems.append(f"The pilots have rank {rank}, below M = {M}. Make their rows independent.")
    if P < L:
        problems.append(f"P >= L fails: {P} codes for {L} UT antennas. Use n_codes >= {L}.")
    elif (rank := numerical_rank(C)) < L:
        problems.append(f"The code has rank {rank}, below L = {L}. Make its columns independent.")
    return problems


def apply_filters(received: Array, X_inverse: Array, C_inverse: Array) -> Array:
    """Multiply the slots by a (T, M) matrix and the codes by an (L, P) one."""
    decoded = received.reshape(-1, C_inverse.shape[1]) @ C_inverse.T
    filtered = X_inverse.T @ decoded.reshape(*received.shape[:-2], -1)
    return tl.reshape(filtered, (*filtered.shape[:-1], received.shape[-2], -1))


@on_input_device
def matched_filter(received: ArrayLike, protocol: Protocol) -> ResultArray:
    r"""Remove the code and the pilots, which leaves the Tucker-4 tensor.

    .. math:: \mathcal{Q} = \bar{\mathcal{Q}} \times_2 (X^\dagger)^T \times_4 C^\dagger
       = \mathcal{R} \times_1 H_u \times_2 H_d \times_3 S \times_4 G^T + \text{noise}

    Pseudo-inverses take the place of the paper's :math:`X^H` and :math:`C^H`, which they equal
    for orthonormal designs.

    Parameters
    ----------
    received : array, shape (..., M, T, K, P)
    protocol : Protocol

    Returns
    -------
    array, shape (..., M, M, K, L)

    See Also
    --------
    estimate, tucker_ris.decomposition.tals

    Examples
    --------
    >>> protocol = tr.design_protocol()
    >>> Q = tr.matched_filter(tr.simulate(tr.rayleigh_channels(), protocol).received, protocol)
    >>> Q.shape, int(np.linalg.matrix_rank(Q[:, :, 0, 0]))
    ((8, 8, 64, 4), 1)
    """
    received = admit_signal("received", received, protocol, "MTKP")
    if problems := rank_problems(protocol):
        raise ValueError(" ".join(problems))
    X, C, _, _ = signals_of(protocol, received)
    return apply_filters(received, pinv(X), pinv(C))
