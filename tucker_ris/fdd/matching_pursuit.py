"""Orthogonal matching pursuit over the directions that a surface sees: a baseline for studies."""

import numpy as np
import tensorly as tl

from ..backend import Array, from_host, ops
from ..tenalg import adjoint, expand, normalize, pinv, squared_norm

_OVERSAMPLING = 2  # Of the directions along each axis, as is usual.
_NEW = 1e-10  # A direction with less of its energy outside those chosen adds nothing.


def _directions(length: int, like: Array) -> Array:
    """Return the (length, directions) responses of one axis."""
    count = _OVERSAMPLING * length if length > 1 else 1
    return from_host(np.exp(2j * np.pi * np.outer(range(length), range(count)) / count), like)


def matching_pursuit(
    samples: Array, patterns: Array, noise: Array, shape: tuple[int, int], direct: bool
) -> Array:
    """Return the (B, J, N) cascade, with any direct path as one more element.

    The J series of the (B, J, K) ``samples`` share their directions. These are chosen one by
    one, until the residual is down to the (B,) ``noise`` variance or half the blocks are used up.
    """
    Y, scale = normalize(ops.to_double(samples).swapaxes(1, 2), 2)
    S, (B, K, J) = ops.to_double(patterns), Y.shape
    rows, columns = (_directions(length, Y) for length in shape)
    atoms = (rows.T @ S.reshape(K, *shape) @ columns).reshape(K, -1)
    residual = Y
    if direct:  # It takes the mean of the blocks.
        atoms, residual = atoms - atoms.mean(0), Y - Y.mean(1)[:, None]
    centred, lengths = residual, ops.column_energy(atoms) + ops.tiny(Y)

    basis, chosen, wanted = ops.zeros((B, K, 0), Y), [], []
    for count in range(max(K // 2, 1)):
        goes_on = squared_norm(residual, 2) > noise / scale**2 * J * (K - direct - count)
        if count and not bool(goes_on.any()):
            break
        best = tl.argmax(ops.energy(adjoint(atoms) @ residual) / lengths, -1)
        new = atoms.T[best][..., None]
        new = new - basis @ (adjoint(basis) @ new)
        energy = squared_norm(new, 2)
        goes_on = goes_on & (energy > _NEW * lengths[best])
        new = new * expand(goes_on * (energy + ops.tiny(Y)) ** -0.5, 2)
        basis = tl.concatenate([basis, new], axis=-1)
        residual = residual - new @ (adjoint(new) @ residual)
        chosen.append(best)
        wanted.append(goes_on)

    index, used = tl.stack(chosen, axis=1), tl.stack(wanted, axis=1)[..., None]
    weights = pinv((atoms.T[index] * used).swapaxes(1, 2)) @ centred
    across = columns.shape[1]
    responses = rows.T[index // across][..., None] * columns.T[index % across][..., None, :]
    cascade = weights.swapaxes(1, 2) @ responses.reshape(*index.shape, -1)
    if direct:
        path = Y.mean(1) - cascade @ S.mean(0)
        cascade = tl.concatenate([cascade, path[..., None]], axis=-1)
    return ops.cast(cascade * expand(scale, 2), samples.dtype)
