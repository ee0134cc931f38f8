"""What is left of small errors after the alignments of :func:`nmse`.

``truth`` has the shape (B, 1, ...), and ``change`` (B, errors, ...). Both hold a direct path as
their last L components. The energies are summed over the errors, and divided by the truth's.
"""

from collections.abc import Mapping
from typing import NamedTuple

import tensorly as tl

from ..backend import Array, ops
from ..likelihood import Pair
from ..link import Channels
from ..tenalg import across, flatten, normalize, pinv, squared_norm

# An antenna that is fitted to noise alone shows a relative error of 0.3 to 0.5. It counts as not
# heard if it comes near that, while another antenna is so many times better.
_LIKE_NOISE = 0.15
_FAR_WORSE = 10


class LinkErrors(NamedTuple):
    H: Array  # (B,)
    G: Array
    cascade: Array
    D: Array  # NaN without a direct path.
    by_antenna: Array  # (B, L), of the cascade


def as_carried(errors: tuple[LinkErrors, LinkErrors]) -> Array:
    """Return both directions' errors as an estimate carries them, (B, 2, 4 + L)."""
    rows = [tl.concatenate([tl.stack(x[:4], axis=-1), x.by_antenna], axis=-1) for x in errors]
    return tl.stack(rows, axis=1)


def from_carried(carried: Array) -> tuple[LinkErrors, LinkErrors]:
    """Undo :func:`as_carried`."""
    down, up = (
        LinkErrors(x[:, 0], x[:, 1], x[:, 2], x[:, 3], by_antenna=x[:, 4:])
        for x in (carried[:, 0], carried[:, 1])
    )
    return down, up


def _relative(error: Array, truth: Array) -> Array:
    return squared_norm(error, error.ndim - 1) / squared_norm(truth, truth.ndim - 1)


def _without_gauge(truth: Pair, change: Pair, *, best_gain: bool) -> Pair:
    """Move the part of dH along H into dG, and take from each row of that what a gain would."""
    H, G = truth
    length = ops.abs2(H).sum(-2)[..., None, :] ** 0.5 + ops.tiny(H) ** 0.5
    along = (H.conj() * change.H).sum(-2)[..., None, :] / length**2
    dG = change.G + G * along
    return Pair(change.H - H * along, across(G * length, dG * length) / length if best_gain else dG)


def _by_antenna(truth: Pair, change: Pair, part: slice) -> tuple[Array, Array]:
    """Return the (B, L) error and energy of some components, for a change without its gauge."""
    H_energy, G_energy = ops.abs2(truth.H[:, 0]).sum(-2)[:, None], ops.abs2(truth.G[:, 0])
    turned = ops.abs2(change.H).sum(-2).sum(1)[:, None]
    error = ops.abs2(change.G).sum(1) * H_energy + turned * G_energy
    return error[..., part].sum(-1), (G_energy * H_energy)[..., part].sum(-1)


def _saturated(error: Array, energy: Array) -> Array:
    """Limit an antenna's error, which the bound takes for small, to what its best gain leaves.

    That gain shrinks an estimate with the relative error ``e`` to ``e / (1 + e)``, and one that
    is all noise to zero. Small errors stay as they are; the two meet at ``e = 0.5``.
    """
    shrunk = 1.5 * error * (energy / (energy + error + ops.tiny(error)))
    return ops.at_most(ops.at_most(error, shrunk), energy)


def _without_scalings(G: Array, dG: Array) -> Array:
    """Remove from ``dG`` what any scaling of the columns and rows of G would."""

    def without_columns(x: Array) -> Array:
        return flatten(across(G.swapaxes(-1, -2), x.swapaxes(-1, -2)), 2)

    by_row = ops.eye(G.shape[-2], G)[:, :, None] * G
    lengths = (squared_norm(by_row, 2) + ops.tiny(G))[..., None] ** 0.5
    # Scaling all rows alike is a scaling of the columns, so the last row adds nothing.
    rows, rest = (without_columns(by_row) / lengths)[:, :-1], without_columns(dG)
    return rest - (rest @ pinv(rows)) @ rows if rows.shape[1] else rest


def best(truth: Pair, change: Pair, rank: int, *, estimated: bool = False) -> LinkErrors:
    change = _without_gauge(truth, change, best_gain=True)
    (error, energy), direct = (
        _by_antenna(truth, change, x) for x in (slice(rank), slice(rank, None))
    )
    left = _saturated(error, energy)
    relative = tl.where(energy > 0, left / energy, 1.0)
    if estimated:  # The energy of an antenna that is not heard is the noise's, and not its own.
        unheard = relative > ops.at_least(-_FAR_WORSE * ops.amax(-relative)[:, None], _LIKE_NOISE)
        typical = ((left * ~unheard).sum(-1) / (~unheard).sum(-1))[:, None]
        left = tl.where(unheard, ops.at_most(left, typical), left)
        relative = tl.where(unheard, 1.0, relative)
    (H, G), (dH, dG) = ((x[..., :rank] for x in pair) for pair in (truth, change))
    dG = dG * ((left / (error + ops.tiny(error))) ** 0.5)[:, None, :, None]
    return LinkErrors(
        _relative(dH, H),
        _relative(_without_scalings(G, dG), G),
        left.sum(-1) / energy.sum(-1),
        _saturated(*direct).sum(-1) / direct[1].sum(-1),
        relative,
    )


def expected(truth: Pair, change: Pair, rank: int) -> LinkErrors:
    """Return :func:`best`, where an estimate stands for the truth."""
    return best(truth, change, rank, estimated=True)


def reference(truth: Pair, change: Pair, rank: int) -> LinkErrors:
    """Take the first row of H and the first column of G as known."""
    H, G = truth
    column = change.H[..., :1, :rank] / H[..., :1, :rank]
    column = tl.concatenate([column, ops.zeros_like(change.H[..., :1, rank:])], axis=-1)
    dH, dG = change.H - H * column, change.G + G * column
    dG = dG - G * (dG[..., :1] / G[..., :1])
    change = _without_gauge(truth, Pair(dH, dG), best_gain=False)
    (error, energy), direct = (
        _by_antenna(truth, change, x) for x in (slice(rank), slice(rank, None))
    )
    return LinkErrors(
        _relative(dH[..., :rank], H[..., :rank]),
        _relative(dG[..., :rank], G[..., :rank]),
        error.sum(-1) / energy.sum(-1),
        direct[0].sum(-1) / direct[1].sum(-1),
        error / energy,
    )


def band_mean(ratios: Array, energy: Array) -> Array:
    """Turn relative errors into the band's. The subcarriers are on the last axis."""
    return tl.where(energy > 0, ratios * energy, 0.0).sum(-1) / energy.sum(-1)


def over_band(truth: Channels, ratios: Mapping[str, Array]) -> dict[str, Array]:
    """Apply :func:`band_mean` to the errors of named quantities, by the truth's energies."""
    pooled = {}
    for name, x in ratios.items():
        if (true := getattr(truth, name)) is not None:
            energy = squared_norm(normalize(ops.to_double(true), min(3, true.ndim))[0], 2)
            with ops.quiet():
                pooled[name] = ops.cast(band_mean(x, energy), x.dtype)
    return pooled
