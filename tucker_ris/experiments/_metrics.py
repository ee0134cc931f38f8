"""Scoring estimates against the true channels."""

import math

import tensorly as tl

from .._checks import check_choice
from ..backend import Array, check_array, on_input_device, ops
from ..estimation import ALIGNMENTS, QUANTITIES, Estimate, FddEstimate
from ..link import Channels, matrices_of
from ..tenalg import common_batch, flatten, khatri_rao, normalize, squared_norm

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
    return squared_norm(truth - guess, 2) / squared_norm(truth, 2)


def _cascade_error(truth: Array, guess: Array, L: int) -> Array:
    truth, guess = _by_antenna(truth, L), _by_antenna(guess, L)
    return _error(truth, guess * _gain(truth, guess, -1))


def _best(H: Array, G: Array, H_hat: Array, G_hat: Array) -> tuple[Array, Array, Array]:
    L = G.shape[-2]
    cascade, cascade_hat = khatri_rao([H, G]), khatri_rao([H_hat, G_hat])
    rows = _gain(_by_antenna(cascade, L), _by_antenna(cascade_hat, L), -1)
    G_hat = G_hat * tl.where(rows == 0, 1.0, rows)
    for _ in range(_ROUNDS):
        G_hat = G_hat * _gain(G, G_hat, -2)
        G_hat = G_hat * _gain(G, G_hat, -1)
    H_hat = H_hat * _gain(H, H_hat, -2)
    return _error(H, H_hat), _error(G, G_hat), _cascade_error(cascade, cascade_hat, L)


def _reference(H: Array, G: Array, H_hat: Array, G_hat: Array) -> tuple[Array, Array, Array]:
    if not bool((H[..., 0, :] != 0).all()) or not bool((G[..., 0] != 0).all()):
        raise ValueError("alignment='reference' needs a nonzero row 0 of H and column 0 of G.")
    columns = _gain(H[..., :1, :], H_hat[..., :1, :], -2)
    H_hat, G_hat = H_hat * columns, G_hat / tl.where(columns == 0, 1.0, columns)
    G_hat = G_hat * _gain(G[..., :1], G_hat[..., :1], -1)
    return (
        _error(H, H_hat),
        _error(G, G_hat),
        _error(khatri_rao([H, G]), khatri_rao([H_hat, G_hat])),
    )


def _admit(name: str, guess: Array, truth: Array) -> Array:
    guess = check_array(f"estimate.{name}", guess, like=truth, min_ndim=2)
    if guess.shape[-2:] != truth.shape[-2:]:
        raise ValueError(
            f"estimate.{name} has shape {tuple(guess.shape)}, the truth {tuple(truth.shape)}."
        )
    common_batch({"truth": tuple(truth.shape[:-2]), "estimate": tuple(guess.shape[:-2])})
    return ops.to_complex(guess)


@on_input_device
def nmse(
    truth: Channels, estimate: Channels | Estimate | FddEstimate, alignment: str = "best"
) -> dict[str, Array]:
    r"""Return the normalised mean squared error of the four channels and both cascades.

    .. math:: \mathrm{NMSE}(\Omega) = \Vert \Omega - \hat\Omega \Vert_F^2 / \Vert \Omega \Vert_F^2

    The ambiguities are removed first, on each link separately: a scale for each element between
    H and G, and a gain for each terminal antenna.

    Parameters
    ----------
    truth : Channels
    estimate : Channels, Estimate or FddEstimate
    alignment : {"best", "reference"}
        ``"best"`` gives each quantity its least-squares scaling: the columns of H, the rows and
        columns of G, and the terminal antennas of a cascade. With L = 1 that leaves G no error.
        ``"reference"`` takes the first row of H and the first column of G as known; an
        :class:`FddEstimate`'s cascades then stay as they are.

    Returns
    -------
    dict of str to arrays of shape (...)
        Linear ratios under ``"H_d"``, ``"G_d"``, ``"H_u"``, ``"G_u"``, ``"cascade_d"`` and
        ``"cascade_u"``; plain least squares has the cascades only. An estimate that is not
        finite has an infinite error.

    Examples
    --------
    >>> truth = tr.rayleigh_channels(random_state=0)
    >>> scaled = tr.Channels(2j * truth.H_d, truth.G_d, truth.H_u, truth.G_u / 2j)
    >>> bool(max(tr.nmse(truth, scaled).values()) < 1e-25)
    True
    """
    check_choice("alignment", alignment, ALIGNMENTS)
    matrices = dict(zip(QUANTITIES, matrices_of(truth, "truth"), strict=False))
    true = {name: normalize(ops.to_double(x), 2)[0] for name, x in matrices.items()}
    if not all(bool((squared_norm(x, 2) > 0).all()) for x in true.values()):
        raise ValueError("The NMSE needs true channels that are finite and not all zero.")
    channels = estimate.channels if isinstance(estimate, Estimate | FddEstimate) else estimate
    errors = {}
    with ops.quiet():
        if channels is not None or not isinstance(estimate, FddEstimate):
            guesses = zip(true, matrices_of(channels, "estimate"), strict=True)
            hat = {k: normalize(_admit(k, x, true[k]), 2)[0] for k, x in guesses}
            for H, G, cascade in (("H_d", "G_d", "cascade_d"), ("H_u", "G_u", "cascade_u")):
                score = _best if alignment == "best" else _reference
                errors[H], errors[G], errors[cascade] = score(true[H], true[G], hat[H], hat[G])
        if isinstance(estimate, FddEstimate):
            for name in ("cascade_d", "cascade_u"):
                exact = ops.to_double(getattr(truth, name))
                guess, L = _admit(name, getattr(estimate, name), exact), truth.G_d.shape[-2]
                errors[name] = (
                    _cascade_error(exact, guess, L) if alignment == "best" else _error(exact, guess)
                )
    single = ops.is_single(truth.H_d)
    return {
        name: ops.to_precision(
            tl.where(ops.isfinite(errors[name]), errors[name], math.inf), single=single
        )
        for name in QUANTITIES
        if name in errors
    }
