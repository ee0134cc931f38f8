r"""A frame's blocks as linear measurements of the state, near a guess of it.

A slice is ``exp(j phase) a (b + v)^T + W``. It shows the direction of ``a``, and given ``a`` the
vector ``b``: 2M - 1 numbers, whose noises are independent. Its other samples show the noise alone.
"""

from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...tenalg import expand, squared_norm


class Frame(NamedTuple):
    """The new blocks, in double precision. The sides are as in the state."""

    slices: Array  # (B, L, K, M, M), scaled so that the state's channels give them
    slice_noise: Array  # (B, L) the variance of a slice's entries, over the base station's
    spare_energy: Array  # (B,) of samples that hold the base station's noise alone,
    n_spare: Array  # (B,) and their count
    weights: Array  # (B, K) ones, and zeros for lost blocks, whose slices are zero
    H: Array  # (B, 2, M, R) from the components to a fibre
    patterns: Array  # (B, 2, K, R)
    lags: Array  # (B, K) seconds from the last block; none is positive


class Linearised(NamedTuple):
    """Residuals of unit variance, and how they would change. Each slice has two sides of M."""

    residual: Array  # (B, L, K, 2, M)
    jacobian: Array  # (B, L, K, 2, M, 4R), by the state
    by_phase: Array  # (B, L, K, M) of the downlink's side, by its block's phase
    precision: Array  # (B, L, K, 2) of a fibre's entry, whose root has scaled the above
    reflected: Array  # (B, L, K, 2, R) what H multiplies


def _reflected(frame: Frame, mean: Array) -> Array:
    """Return the (B, L, K, 2, R) channels in each block, times its patterns."""
    now = mean[:, :, None, 0] + frame.lags[:, None, :, None, None] * mean[:, :, None, 1]
    return now * frame.patterns.swapaxes(1, 2)[:, None]


def fibres(frame: Frame, mean: Array) -> tuple[Array, Array]:
    """Return ``a`` and ``b``, as (B, L, K, M)."""
    reflected = _reflected(frame, mean)
    a, b = (reflected[:, :, :, i] @ frame.H[:, None, i].swapaxes(-1, -2) for i in range(2))
    return a, b


def _split(slices: Array, a: Array) -> tuple[Array, Array]:
    """Return the least-squares ``z`` of slices ``a z^T``, and what that leaves of them."""
    z = (a.conj()[..., None, :] @ slices)[..., 0, :] / expand(ops.energy(a) + ops.tiny(a), 1)
    return z, slices - a[..., :, None] * z[..., None, :]


def noise_samples(frame: Frame, mean: Array) -> tuple[Array, Array]:
    """Return the (B,) energy and count of the samples that no channel can reach.

    They are orthogonal to both fibres. The second is taken from the data, so a wrong ``a`` adds
    next to nothing.
    """
    z, rest = _split(frame.slices, fibres(frame, mean)[0])
    _, rest = _split(rest.swapaxes(-1, -2), z)
    _, L, _, M = z.shape
    energy = (squared_norm(rest, 3) / frame.slice_noise).sum(-1) + frame.spare_energy
    return energy, frame.weights.sum(-1) * L * (M - 1) ** 2 + frame.n_spare


def first_phases(frame: Frame, mean: Array, noise: Array, echo_noise: Array) -> Array:
    """Return the (B, K) phases that best turn the predicted slices into the measured ones."""
    a, b = fibres(frame, mean)
    z_noise = expand(noise[:, None] * frame.slice_noise, 1) / (ops.energy(a) + ops.tiny(a))
    matched = ops.vecdot(b, _split(frame.slices, a)[0])
    return ops.angle((matched / (z_noise + echo_noise[..., None])).sum(1))


def linearise(
    frame: Frame, mean: Array, phases: Array, noise: Array, echo_noise: Array, H_error: Array
) -> Linearised:
    """Linearise at this state and these phases. The error of H counts as more noise."""
    a, b = fibres(frame, mean)
    z, rest = _split(frame.slices * tl.exp(-1j * phases)[:, None, :, None, None], a)
    sigma2, nu = expand(noise[:, None] * frame.slice_noise, 1), echo_noise[..., None]
    a_energy, M = ops.energy(a) + ops.tiny(a), a.shape[-1]
    z_noise = sigma2 / a_energy
    heard = b + (z - b) * expand(nu / (nu + z_noise), 1)  # The posterior mean of b + v.
    heard_energy = ops.energy(heard) + ops.tiny(a)
    of_H = [
        expand(H_error[:, i, None] * ops.energy(x).mean(-1) / M, 1) for i, x in enumerate((a, b))
    ]
    variance = tl.stack([sigma2 / heard_energy + of_H[0], z_noise + nu + of_H[1]], axis=-1)
    precision = frame.weights[:, None, :, None] / variance

    across = (rest @ heard.conj()[..., None])[..., 0] / expand(heard_energy, 1)
    by_up, by_down = (
        frame.H[:, None, None, i] * frame.patterns[:, None, i, :, None] for i in (0, 1)
    )
    along = (a.conj() / expand(a_energy, 1))[
        ..., None, :
    ] @ by_up  # The gain that a change gives a.
    up_rows = by_up - a[..., None] * along
    rows = tl.stack(
        [
            tl.concatenate([up_rows, ops.zeros_like(up_rows)], axis=-1),
            tl.concatenate(
                [b[..., None] * along, ops.broadcast_to(by_down, up_rows.shape)], axis=-1
            ),
        ],
        axis=3,
    ) * expand(precision**0.5, 2)
    return Linearised(
        residual=tl.stack([across, z - b], axis=3) * expand(precision**0.5, 1),
        jacobian=tl.concatenate([rows, rows * expand(frame.lags[:, None], 3)], axis=-1),
        by_phase=1j * b * precision[..., 1:] ** 0.5,
        precision=precision,
        reflected=_reflected(frame, mean),
    )
