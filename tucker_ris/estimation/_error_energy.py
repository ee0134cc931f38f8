"""What is left of small errors after the alignments of :func:`nmse`.

``truth`` has the shape (B, 1, ...), and ``change`` (B, errors, ...). Both hold a direct path as
their last L components. The energies are summed over the errors, and divided by the truth's.
"""

from typing import NamedTuple

import tensorly as tl

from ..backend import Array, ops
from ..decomposition import Pair, across
from ..tenalg import flatten, pinv, squared_norm


class LinkErrors(NamedTuple):
    H: Array  # (B,)
    G: Array
    cascade: Array
    D: Array  # NaN without a direct path.
    by_antenna: Array  # (B, L), of the cascade


def _relative(error: Array, truth: Array) -> Array:
    return squared_norm(error, error.ndim - 1) / squared_norm(truth, truth.ndim - 1)


def _cascade_errors(truth: Pair, change: Pair, rank: int, *, best_gain: bool) -> list[Array]:
    """Return those of the cascade, of the direct path, and of the cascade's antennas."""
    H, G = truth
    H_energy = ops.abs2(H).sum(-2)[..., None, :]
    # The part of dH along H acts as a change of G. What is left is orthogonal to that.
    along = (H.conj() * change.H).sum(-2)[..., None, :] / (H_energy + ops.tiny(H))
    rows, true_rows = (change.G + G * along) * H_energy**0.5, G * H_energy**0.5
    rows = across(true_rows, rows) if best_gain else rows
    turned = ops.abs2(change.H - H * along).sum(-2).sum(1)[:, None]
    error, energy = ops.abs2(rows).sum(1) + turned * ops.abs2(G[:, 0]), ops.abs2(true_rows[:, 0])
    direct = error[..., rank:].sum(-1).sum(-1) / energy[..., rank:].sum(-1).sum(-1)
    error, energy = error[..., :rank].sum(-1), energy[..., :rank].sum(-1)
    return [error.sum(-1) / energy.sum(-1), direct, error / energy]


def _without_scalings(G: Array, dG: Array) -> Array:
    """Remove from ``dG`` what any scaling of the columns and rows of G would."""

    def without_columns(x: Array) -> Array:
        return flatten(across(G.swapaxes(-1, -2), x.swapaxes(-1, -2)), 2)

    by_row = ops.eye(G.shape[-2], G)[:, :, None] * G
    lengths = (squared_norm(by_row, 2) + ops.tiny(G))[..., None] ** 0.5
    # Scaling all rows alike is a scaling of the columns, so the last row adds nothing.
    rows, rest = (without_columns(by_row) / lengths)[:, :-1], without_columns(dG)
    return rest - (rest @ pinv(rows)) @ rows if rows.shape[1] else rest


def best(truth: Pair, change: Pair, rank: int) -> LinkErrors:
    (H, G), (dH, dG) = ((x[..., :rank] for x in pair) for pair in (truth, change))
    return LinkErrors(
        _relative(across(H.swapaxes(-1, -2), dH.swapaxes(-1, -2)), H),
        _relative(_without_scalings(G, dG), G),
        *_cascade_errors(truth, change, rank, best_gain=True),
    )


def reference(truth: Pair, change: Pair, rank: int) -> LinkErrors:
    """Take the first row of H and the first column of G as known."""
    H, G = truth
    column = change.H[..., :1, :rank] / H[..., :1, :rank]
    column = tl.concatenate([column, 0 * change.H[..., :1, rank:]], axis=-1)
    dH, dG = change.H - H * column, change.G + G * column
    dG = dG - G * (dG[..., :1] / G[..., :1])
    return LinkErrors(
        _relative(dH[..., :rank], H[..., :rank]),
        _relative(dG[..., :rank], G[..., :rank]),
        *_cascade_errors(truth, Pair(dH, dG), rank, best_gain=False),
    )
