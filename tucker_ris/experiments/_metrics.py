"""Scoring estimates against the true channels."""

import math
from typing import NamedTuple

import tensorly as tl

from .._checks import check_choice
from ..backend import Array, ResultArray, check_array, on_input_device, ops
from ..closed_loop import ALIGNMENTS, DIRECT_QUANTITIES, QUANTITIES, Estimate, over_band
from ..fdd import FddEstimate
from ..link import Channels, Link, channels_from, links_of
from ..one_way import OneWayEstimate, PowerEstimate
from ..tenalg import common_batch, expand, flatten, khatri_rao, normalize, squared_norm, tree_map
from ._one_way_metrics import one_way_nmse

# The best scaling of G alternates between rows and columns, from the cascade's best gains.
_ROUNDS = 30


def _gain(truth: Array, guess: Array, axis: int) -> Array:
    """Return the gains that bring the vectors along ``axis``, -1 or -2, nearest to the truth."""
    energy = ops.abs2(guess).sum(axis)
    gain = (guess.conj() * truth).sum(axis) / (energy + (energy == 0))
    return gain[..., None] if axis == -1 else gain[..., None, :]


def _by_antenna(cascade: Array, L: int) -> Array:
    """Turn (..., M L, N) into (..., L, M N)."""
    return flatten(
        cascade.reshape(*cascade.shape[:-2], -1, L, cascade.shape[-1]).swapaxes(-3, -2), 2
    )


def _error(truth: Array, guess: Array) -> Array:
    """Return the NMSE; infinite for a guess that is not finite, and NaN for a truth of zeros."""
    error, energy = squared_norm(truth - guess, 2), squared_norm(truth, 2)
    return tl.where(energy > 0, tl.where(ops.isfinite(error), error / energy, math.inf), math.nan)


def _antenna_gains(truth: Link, cascade: Array, D: Array | None) -> Array:
    """Return the (..., L, 1) gains that bring a cascade and a direct path nearest to the truth."""
    L = truth.G.shape[-2]
    true, guess = _by_antenna(khatri_rao([truth.H, truth.G]), L), _by_antenna(cascade, L)
    match, energy = ops.vecdot(guess, true), squared_norm(guess, 1)
    if D is not None:
        energy = energy + ops.abs2(D).sum(-2)
        match = match if truth.D is None else match + (D.conj() * truth.D).sum(-2)
    return (match / (energy + (energy == 0)))[..., None]


def _scaled(link: Link, columns: Array, rows: Array) -> Link:
    """Move ``columns`` from G to H, and give the antennas the gains ``rows``."""
    G = link.G / tl.where(columns == 0, 1.0, columns)
    return Link(
        link.H * columns, G * rows, None if link.D is None else link.D * rows.swapaxes(-1, -2)
    )


def _aligned(truth: Link, guess: Link, alignment: str) -> Link:
    if alignment == "best":
        rows = _antenna_gains(truth, khatri_rao([guess.H, guess.G]), guess.D)
        return _scaled(guess, _gain(truth.H, guess.H, -2), rows)
    if not bool((truth.H[..., 0, :] != 0).all()) or not bool((truth.G[..., 0] != 0).all()):
        raise ValueError("alignment='reference' needs a nonzero row 0 of H and column 0 of G.")
    columns = _gain(truth.H[..., :1, :], guess.H[..., :1, :], -2)
    first = guess.G[..., :1] / tl.where(columns == 0, 1.0, columns)[..., :1]
    return _scaled(guess, columns, _gain(truth.G[..., :1], first, -1))


def _best_G(G: Array, guess: Array) -> Array:
    for _ in range(_ROUNDS):
        guess = guess * _gain(G, guess, -2)
        guess = guess * _gain(G, guess, -1)
    return guess


class _Unit(NamedTuple):
    """A link in double precision, whose H and G were divided by these scales against underflow."""

    link: Link
    H_scale: Array
    G_scale: Array


def _unit(link: Link) -> _Unit:
    (H, one), (G, two) = (normalize(ops.to_double(x), 2) for x in link[:2])
    return _Unit(Link(H, G, None if link.D is None else link.D / expand(one * two, 2)), one, two)


def _admit(name: str, guess: Array, truth: Array) -> Array:
    guess = check_array(f"estimate.{name}", guess, like=truth, min_ndim=2)
    if guess.shape[-2:] != truth.shape[-2:]:
        raise ValueError(
            f"estimate.{name} has shape {tuple(guess.shape)}, the truth {tuple(truth.shape)}."
        )
    common_batch({"truth": tuple(truth.shape[:-2]), "estimate": tuple(guess.shape[:-2])})
    return ops.to_complex(guess)


def _unit_truth(truth: Channels) -> list[_Unit]:
    units = [_unit(link) for link in links_of(truth, "truth")]
    order = 2 + (truth.frequencies is not None)  # A band may have a null.
    if not all(bool((squared_norm(x, order) > 0).all()) for unit in units for x in unit.link[:2]):
        raise ValueError("The NMSE needs true channels that are finite and not all zero.")
    return units


def _align_links(true: list[_Unit], estimate: object, alignment: str) -> list[Link]:
    """Return both links of an estimate, aligned to the truth in its unit scale."""
    aligned = []
    for end, (link, _, _), (H, G, D) in zip(
        "du", true, links_of(estimate, "estimate"), strict=True
    ):
        D = None if D is None else check_array(f"estimate.D_{end}", D, like=link.H)
        guess = Link(_admit(f"H_{end}", H, link.H), _admit(f"G_{end}", G, link.G), D)
        aligned.append(_aligned(link, _unit(guess).link, alignment))
    return aligned


def _fdd_errors(true: _Unit, estimate: FddEstimate, end: str, alignment: str) -> dict[str, Array]:
    """Score the cascade and the direct path as they were fed back."""
    link, scale = true.link, expand(true.H_scale * true.G_scale, 2)
    exact, L, D = khatri_rao([link.H, link.G]), link.G.shape[-2], getattr(estimate, f"D_{end}")
    cascade = _admit(f"cascade_{end}", getattr(estimate, f"cascade_{end}"), exact) / scale
    D = None if D is None else ops.to_double(D) / scale
    rows = (
        _antenna_gains(link, cascade, D) if alignment == "best" else ops.ones_like(link.G[..., :1])
    )
    errors = {f"cascade_{end}": _error(_by_antenna(exact, L), _by_antenna(cascade, L) * rows)}
    if link.D is not None:
        errors[f"D_{end}"] = _error(
            link.D, ops.zeros_like(link.D) if D is None else D * rows.swapaxes(-1, -2)
        )
    return errors


@on_input_device
def align(truth: Channels, estimate: Channels | Estimate, alignment: str = "best") -> Channels:
    """Return an estimate with its ambiguities removed, for a metric of your own.

    Its H, cascades and direct paths are those that :func:`nmse` scores. Its G is the one that
    goes with them; for the error of G alone, ``"best"`` rescales G once more on its own.

    Parameters
    ----------
    truth, estimate, alignment
        As in :func:`nmse`. The two links are aligned separately.

    Returns
    -------
    Channels

    See Also
    --------
    nmse

    Examples
    --------
    >>> truth = tr.rayleigh_channels(random_state=0)
    >>> scaled = tr.Channels(2j * truth.H_d, truth.G_d, truth.H_u, truth.G_u / 2j)
    >>> np.allclose(tr.align(truth, scaled).G_u, truth.G_u)
    True
    """
    check_choice("alignment", alignment, ALIGNMENTS)
    true, links = _unit_truth(truth), []
    channels = estimate.channels if isinstance(estimate, Estimate | FddEstimate) else estimate
    with ops.quiet():
        for (H, G, D), (_, one, two) in zip(
            _align_links(true, channels, alignment), true, strict=True
        ):
            links.append(
                Link(
                    H * expand(one, 2),
                    G * expand(two, 2),
                    None if D is None else D * expand(one * two, 2),
                )
            )
    single = ops.is_single(truth.H_d)
    down, up = tree_map(lambda x: ops.to_precision(x, single=single), tuple(links))
    return channels_from(down, up, truth.frequencies)


@on_input_device
def nmse(
    truth: Channels,
    estimate: Channels | Estimate | FddEstimate | OneWayEstimate,
    alignment: str = "best",
    direction: str | None = None,
) -> dict[str, ResultArray]:
    r"""Return the normalised mean squared error of each channel and both cascades.

    .. math:: \mathrm{NMSE}(\Omega) = \Vert \Omega - \hat\Omega \Vert_F^2 / \Vert \Omega \Vert_F^2

    The ambiguities are removed first, on each link separately: a scale for each element between
    H and G, and a gain for each terminal antenna, which is one for its cascade and its direct
    path together. :func:`align` returns the result. In a band that is done on each subcarrier, and
    the norms run over the whole band.

    Parameters
    ----------
    truth : Channels
    estimate : Channels, Estimate, FddEstimate or OneWayEstimate
        A one-way estimate must come from patterns that were the elements' responses, as in
        :func:`simulate_one_way`. It has no ambiguity but the mean of each term for a block. So
        ``"best"`` removes a common phase or gain only if it has that term, and with delays a phase
        for each subcarrier. Subcarriers that were not used are left out.
    alignment : {"best", "reference"}
        ``"best"`` gives each quantity its least-squares scaling: the columns of H, the rows and
        columns of G, and the terminal antennas of a cascade. With L = 1 that leaves G no error.
        ``"reference"`` takes the first row of H and the first column of G as known; an
        :class:`FddEstimate`'s cascades then stay as they are.
    direction : {"uplink", "downlink"}, optional
        The one that a one-way estimate measured. By default the uplink, unless only the downlink
        has its sizes.

    Returns
    -------
    dict of str to arrays of shape (...)
        Linear ratios under ``"H_d"``, ``"G_d"``, ``"H_u"``, ``"G_u"``, ``"cascade_d"`` and
        ``"cascade_u"``, and ``"D_d"`` and ``"D_u"`` if the truth has them. Plain least squares
        has no H and G. An estimate that is not finite has an infinite error. A one-way estimate
        has ``"cascade"``, and ``"direct"`` if the truth has one.

    See Also
    --------
    expected_nmse, cramer_rao_bound, align

    Examples
    --------
    >>> truth = tr.rayleigh_channels(random_state=0)
    >>> scaled = tr.Channels(2j * truth.H_d, truth.G_d, truth.H_u, truth.G_u / 2j)
    >>> bool(max(tr.nmse(truth, scaled).values()) < 1e-25)
    True
    """
    check_choice("alignment", alignment, ALIGNMENTS)
    true, errors = _unit_truth(truth), {}
    if isinstance(estimate, OneWayEstimate):
        return one_way_nmse(truth, estimate, alignment, direction)
    if isinstance(estimate, PowerEstimate):
        raise ValueError(
            "A fit of powers has no channel to score. Compare its predict_dbm instead."
        )
    if direction is not None:
        raise ValueError("direction is for a one-way estimate; this one has both directions.")
    channels = estimate.channels if isinstance(estimate, Estimate | FddEstimate) else estimate
    with ops.quiet():
        if channels is not None or not isinstance(estimate, FddEstimate):
            for end, (link, _, _), (H, G, D) in zip(
                "du", true, _align_links(true, channels, alignment), strict=True
            ):
                errors[f"H_{end}"] = _error(link.H, H)
                errors[f"G_{end}"] = _error(
                    link.G, _best_G(link.G, G) if alignment == "best" else G
                )
                errors[f"cascade_{end}"] = _error(khatri_rao(link[:2]), khatri_rao([H, G]))
                if link.D is not None:
                    errors[f"D_{end}"] = _error(
                        link.D, ops.zeros_like(H[..., :1]) if D is None else D
                    )
        if isinstance(estimate, FddEstimate):
            for end, unit in zip("du", true, strict=True):
                errors |= _fdd_errors(unit, estimate, end, alignment)
    names = [*QUANTITIES, *(name for name in DIRECT_QUANTITIES if getattr(truth, name) is not None)]
    if truth.frequencies is not None or getattr(channels, "frequencies", None) is not None:
        errors = over_band(truth, errors)
    single = ops.is_single(truth.H_d)
    return {name: ops.to_precision(errors[name], single=single) for name in names if name in errors}
