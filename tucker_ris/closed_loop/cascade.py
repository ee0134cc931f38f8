"""Splitting a cascade into its two hops."""

from ..backend import Array, ops
from ..decomposition import split_columns
from ..tenalg import expand, normalize, split_batch


def split_cascade(cascade: Array, M: int) -> tuple[Array, Array]:
    """Return the H and G nearest to a (..., M L, N) cascade. Matching columns have equal norms."""
    *batch, rows, N = cascade.shape
    unit, scale = normalize(cascade.reshape(-1, rows, N), 2)
    H, G = split_columns(unit, (M, rows // M))
    norm, root = (ops.abs2(H).sum(1)[:, None] + ops.tiny(H)) ** 0.25, expand(scale**0.5, 2)
    return split_batch((H * (root / norm), G * (root * norm)), batch)
