"""Beamforming by SciPy's L-BFGS, for one problem at a time. It shares no code with the package."""

import numpy as np
from scipy.optimize import minimize


def directions(channels):
    """Return ``(H, G, D)`` of both directions, on the host."""
    return [
        (H, G, np.zeros((*H.shape[:-1], G.shape[-2])) if D is None else D)
        for H, G, D in [
            (channels.H_d, channels.G_d, channels.D_d),
            (channels.H_u, channels.G_u, channels.D_u),
        ]
    ]


def noise_at_0_db(channels):
    """Return the variances at which a random surface gives 0 dB between two antennas."""
    return tuple(
        ((abs(H) ** 2).mean(-2) * (abs(G) ** 2).mean(-2)).sum(-1) + (abs(D) ** 2).mean((-1, -2))
        for H, G, D in directions(channels)
    )


def capacity(A):
    """Return the bits at unit noise and power, and their derivative with respect to conj(A)."""
    U, values, Vh = np.linalg.svd(A, full_matrices=False)
    floors = 1 / np.maximum(values**2, 1e-100)
    for used in range(len(floors), 0, -1):
        level = (1 + floors[:used].sum()) / used
        if level > floors[used - 1]:
            break
    powers = np.maximum(level - floors, 0)
    snr = powers * values**2
    return np.log2(1 + snr).sum(), (U * (powers * values / (1 + snr))) @ Vh / np.log(2)


def _by_phase(H, G, s, by_A):
    return -2 * (s * ((by_A.conj().T @ H) * G).sum(0)).imag


def _best(cost, starts):
    return max(-minimize(cost, x, jac=True, method="L-BFGS-B").fun for x in starts)


def single_user(H, G, D, variance, n_starts=8, seed=0):
    H, D = H / variance**0.5, D / variance**0.5

    def cost(phases):
        s = np.exp(1j * phases)
        rate, by_A = capacity(D + (H * s) @ G.T)
        return -rate, -_by_phase(H, G, s, by_A)

    return _best(cost, np.random.default_rng(seed).uniform(0, 2 * np.pi, (n_starts, H.shape[1])))


def downlink_users(H, G, D, variance, weights, n_starts=4, seed=0):
    H, D, (M, L), N = H / variance**0.5, D / variance**0.5, D.shape, H.shape[1]

    def cost(x):
        s, Z = np.exp(1j * x[:N]), np.ascontiguousarray(x[N:]).view(complex).reshape(M, L)
        A, norm = D + (H * s) @ G.T, np.linalg.norm(Z)
        F = Z / norm
        E = A.T @ F
        total = 1 + (abs(E) ** 2).sum(1)
        unwanted = total - abs(E.diagonal()) ** 2
        by_E = E * (1 / total[:, None] - (1 - np.eye(L)) / unwanted[:, None])
        by_E *= weights[:, None] / np.log(2)
        by_F = A.conj() @ by_E
        by_Z = 2 * (by_F - F * np.vdot(F, by_F).real) / norm
        by_phases = _by_phase(H, G, s, F.conj() @ by_E.T)
        gradient = np.concatenate([by_phases, by_Z.ravel().view(float)])
        return -weights @ np.log2(total / unwanted), -gradient

    rng = np.random.default_rng(seed)
    phases = rng.uniform(0, 2 * np.pi, (n_starts, N))
    return _best(
        cost, np.hstack([phases, rng.normal(size=(n_starts, 2 * M * L)) / (2 * M * L) ** 0.5])
    )


def band_capacity(s, H, G, D, snr):
    """Return a band's mean rate with water-filling, and its gradient in the phases of ``s``."""
    A = (H * s) @ G.swapaxes(-1, -2) + (0 if D is None else D)
    U, values, Vh = np.linalg.svd(A.reshape(-1, *A.shape[-2:]), full_matrices=False)
    gains, F = snr * values**2 + 1e-300, len(values)
    floors = np.sort(1 / gains.ravel())
    level = ((F + floors.cumsum()) / np.arange(1, floors.size + 1)).min()
    powers = np.maximum(level - 1 / gains, 0)
    by_channel = (U * (snr * values * powers / (1 + gains * powers))[:, None]) @ Vh
    by_s = np.einsum(
        "fml,fmn,fln->n", by_channel.conj(), *(x.reshape(F, -1, len(s)) for x in (H, G))
    )
    return np.log2(1 + gains * powers).sum() / F, -2 * (s * by_s).imag / (F * np.log(2))


def band_peer(H, G, D, snr, n_starts):
    """Return the best rate that SciPy's L-BFGS finds from random phases, and its setting."""

    def loss(phases):
        rate, gradient = band_capacity(np.exp(1j * phases), H, G, D, snr)
        return -rate, -gradient

    starts = np.random.default_rng(0).uniform(0, 2 * np.pi, (n_starts, H.shape[-1]))
    best = min(
        (minimize(loss, x, jac=True, method="L-BFGS-B") for x in starts), key=lambda x: x.fun
    )
    return -best.fun, np.exp(1j * best.x)
