"""Patterns, such as the DFT's and Hadamard's, whose columns a gain for each block permutes."""

import numpy as np
import tensorly as tl

from ..backend import Array, generator, ops, random_like, to_numpy

_CANDIDATES = 16  # Symmetries to try. They form a group, so the first is almost always one.
_EQUAL = 1e-5  # Patterns that were stored in single precision agree to this.
_DISTINCT = 1e-3  # A gain that is nearer to one everywhere is no symmetry, but rounding.


def permutes(gain: Array, S: Array) -> bool:
    """Whether a gain for each block only puts the columns of S in another order."""
    probe = random_like(generator(0, "probe"), (S.shape[0],), S)
    before, after = (tl.sort((w @ S).real, 0) for w in (probe, probe * gain))
    return bool(abs(before - after).max() < _EQUAL * S.shape[0] ** 0.5)


def symmetries(S: Array) -> list[Array]:
    """Return gains, one for each block, that permute the columns of S, whose first row is ones.

    Such a gain is the ratio of two columns, and leaves the sum of the columns unchanged, which
    finds the candidates in O(K N).
    """
    if not bool((S != 0).all()):
        return []
    gains = S / S[:, :1]
    change = abs(gains - 1)
    keeps_sum = ops.amax(change * abs(S.sum(1))[:, None], 0) < _EQUAL * S.shape[1]
    candidates = np.flatnonzero(to_numpy(keeps_sum & (ops.amax(change, 0) > _DISTINCT))).tolist()
    return [gains[:, n] for n in candidates[:_CANDIDATES] if permutes(gains[:, n], S)]


def phases_permute(S: Array) -> bool:
    """Whether free phases let the columns of a known factor trade places."""
    return bool((S[0] != 0).all()) and bool(symmetries(S / S[:1]))
