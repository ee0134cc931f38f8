"""Channels made of paths whose directions are known."""

import numpy as np
from helpers import cn

import tucker_ris as tr


def wave(shape, direction, spacing=0.5):
    """Return the phase that a plane wave gives each element, by the documented formula."""
    row, column = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
    return np.exp(2j * np.pi * spacing * (column * direction[0] + row * direction[1]))


def line_of_sight(seed, shape=(16, 16), antennas=(8, 4), k_factor_db=10):
    """Return channels, and the direction cosines of the base station and of the terminal.

    Each hop also has eight scattered paths, whose gains differ between the two links.
    """
    rng, hops, ends = np.random.default_rng([seed, 94]), [], []
    for n_antennas in antennas:
        directions = rng.uniform(-0.7, 0.7, (9, 2))
        array = np.exp(1j * np.pi * np.outer(np.arange(n_antennas), rng.uniform(-1, 1, 9)))
        gains = cn(rng, 2, 1, 9) * (10 ** (-k_factor_db / 10) / 8) ** 0.5
        gains[..., 0] = np.exp(2j * np.pi * rng.random((2, 1)))
        hops.append(1e-3 * (array * gains) @ np.array([wave(shape, x) for x in directions]))
        ends.append(directions[0])
    (H_d, H_u), (G_d, G_u) = hops
    return tr.Channels(H_d, G_d, H_u, G_u), *ends
