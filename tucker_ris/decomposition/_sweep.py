"""One sweep of alternating least squares for a known core, with or without a sign constraint."""

from collections.abc import Collection, Sequence

import tensorly as tl

from ..backend import Array, ops
from ..tenalg import expand, flatten, multi_mode_dot, pinv, squared_norm, unfold
from ._alternating import Factors

_PASSES = 5  # Over a non-negative factor's columns. They are cheap beside the sweep's products.


def _non_negative(U: Array, target: Array, design: Array, seen: Array | None) -> Array:
    """Improve a factor column by column, each by its best value that is not negative (HALS)."""
    rows = design[:, None] if seen is None else design[:, None] * seen[:, :, None]
    gram, match = rows @ design.swapaxes(1, 2)[:, None], target @ design.swapaxes(1, 2)
    U, identity = ops.at_least(U, 0.0), ops.eye(U.shape[2], U)
    along, power = (
        flatten(U * match, 2).sum(-1),
        flatten(U * (gram @ U[..., None])[..., 0], 2).sum(-1),
    )
    U = U * expand(tl.where(along > 0, along / (power + ops.tiny(U)), 1.0), 2)  # Its best scale.
    for r in list(range(U.shape[2])) * _PASSES:
        step = (match[..., r] - (U * gram[..., r]).sum(-1)) / (gram[..., r, r] + ops.tiny(U))
        U = U + ops.at_least(step, -U[..., r])[..., None] * identity[r]
    return U


def sweep(
    free: Sequence[int],
    non_negative: Collection[int],
    X: Array,
    known: tuple[Array, Array | None],
    factors: Factors,
) -> tuple[Factors, Array]:
    """Update each free factor, given the core with the fixed ones folded in, and the mask."""
    (core, seen), order = known, X.ndim - 1
    U = dict(zip(free, factors, strict=True))
    for mode in free:
        others = {m: factor for m, factor in U.items() if m != mode}
        design = unfold(multi_mode_dot(core, others, order), mode, order)
        target = unfold(X, mode, order)
        if mode in non_negative:
            rows = None if seen is None else unfold(seen, mode, order)
            U[mode] = _non_negative(U[mode], target, design, rows)
        elif seen is None:
            U[mode] = target @ pinv(design)
        else:  # Each row has its own least-squares problem.
            by_row = design[:, None] * unfold(seen, mode, order)[:, :, None]
            U[mode] = (target[:, :, None] @ pinv(by_row))[:, :, 0]
    residual = target - U[mode] @ design
    if seen is not None:
        residual = residual * unfold(seen, mode, order)
    return tuple(U.values()), squared_norm(residual, 2)
