"""The paper's benchmarks: least squares in frequency-division duplex, with feedback."""

from dataclasses import dataclass

import tensorly as tl

from .._checks import check_choice, check_flag
from ..backend import Array, RandomState, check_finite, generator, on_input_device, ops, random_like
from ..decomposition import split_columns
from ..link import (
    Channels,
    FddCapture,
    Protocol,
    Snr,
    add_noise,
    admit_signal,
    admit_snr,
    numerical_rank,
    remember,
    rms,
    signals_of,
    uplink_pilots,
)
from ..tenalg import expand, khatri_rao, merge_batch, normalize, pinv, split_batch
from ._identifiability import IdentifiabilityError


@dataclass(frozen=True, eq=False)
class FddEstimate:
    """The benchmarks' estimates, as they arrive at the other end of the feedback.

    Attributes
    ----------
    cascade_d, cascade_u : array, shape (..., M L, N)
        Laid out as in :class:`Channels`.
    channels : Channels or None
        The factors, for ``"ls_krf"``.
    D_d, D_u : array of shape (..., M, L), or None
        The direct paths, if they were estimated.
    """

    cascade_d: Array
    cascade_u: Array
    channels: Channels | None
    D_d: Array | None = None
    D_u: Array | None = None


def fdd_filters(protocol: Protocol, like: Array, direct: bool = False) -> list[Array]:
    """Return the pseudo-inverses of both links' pilots and patterns, or refuse the protocol."""

    def build() -> list[Array]:
        X, _, S_d, S_u = (ops.detach(x) for x in signals_of(protocol, like))
        M, L, N = protocol.n_bs, protocol.n_ut, protocol.n_ris
        if direct:  # One more element, which is always on.
            S_d, S_u = (tl.concatenate([S, 0 * S[:, :1] + 1], axis=1) for S in (S_d, S_u))
        elements = ("N + 1", N + 1) if direct else ("N", N)
        needs = {
            "downlink pilots": (X, "M", M),
            "uplink pilots": (uplink_pilots(protocol, X), "L", L),
            "ris_downlink": (S_d, *elements),
            "ris_uplink": (S_u, *elements),
        }
        for name, (matrix, letter, need) in needs.items():
            if (rank := numerical_rank(matrix)) < need:
                raise IdentifiabilityError(
                    f"FDD least squares needs {name} of rank {letter} = {need}, but the rank is "
                    f"{rank}. It needs T >= M, T >= L and K >= {elements[0]}."
                    + " For a direct path, use design_protocol(direct=True)."
                    * direct
                )
        return [pinv(matrix) for matrix, _, _ in needs.values()]

    return remember(protocol, ("fdd", direct, ops.is_single(like)), build)


def _factorize(cascade: Array, M: int, L: int) -> tuple[Array, Array]:
    """Split a cascade into H and G whose matching columns have equal norms."""
    unit, scale = normalize(cascade, 2)
    H, G = split_columns(unit, (M, L))
    norm = (ops.abs2(H).sum(1)[:, None] + ops.tiny(H)) ** 0.25
    return H * (expand(scale**0.5, 2) / norm), G * (expand(scale**0.5, 2) * norm)


def factorized(result: FddEstimate, M: int) -> Channels:
    """Return the channels that are nearest to cascades with one batch axis."""
    cascades = (ops.where_finite(x) for x in (result.cascade_d, result.cascade_u))
    down, up = (_factorize(x, M, x.shape[1] // M) for x in cascades)
    return Channels(*down, *up, result.D_d, result.D_u)


@on_input_device
def estimate_fdd(
    capture: FddCapture,
    protocol: Protocol,
    method: str = "ls_krf",
    feedback_snr_db: Snr = None,
    random_state: RandomState = None,
    *,
    direct: bool = False,
) -> FddEstimate:
    r"""Estimate each link at its receiver, and feed the estimates back.

    Least squares gives each cascade, :math:`\hat\Theta = \mathcal{Y} \times_2 (X^\dagger)^T
    \times_3 S^\dagger`. LS-KRF then replaces it by the nearest :math:`H \diamond G`.

    Parameters
    ----------
    capture : FddCapture
        From :func:`simulate_fdd`.
    protocol : Protocol
    method : {"ls_krf", "ls"}
    feedback_snr_db : float or (downlink, uplink) pair, optional
        Each estimated matrix, cascade or factor, gets white Gaussian noise at this SNR. By
        default the feedback is ideal.
    random_state : int or numpy generator, optional
        For the feedback's noise.
    direct : bool
        Whether to estimate a direct path too, as one more element that is always on.

    Returns
    -------
    FddEstimate

    Examples
    --------
    >>> protocol = tr.design_protocol()
    >>> channels = tr.rayleigh_channels(batch_shape=50, random_state=0)
    >>> capture = tr.simulate_fdd(channels, protocol, snr_db=20, random_state=0)
    >>> error = tr.nmse(channels, tr.estimate_fdd(capture, protocol, "ls"))["cascade_d"]
    >>> round(10 * np.log10(error.mean()))
    -29
    """
    check_choice("method", method, ("ls_krf", "ls"))
    if not isinstance(capture, FddCapture):
        raise ValueError(f"capture must come from simulate_fdd, got {type(capture).__name__}.")
    ratios, rng = admit_snr("feedback_snr_db", feedback_snr_db), generator(random_state, "feedback")
    Y_d = admit_signal("capture.downlink", capture.downlink, protocol, "LTK")
    Y_u = admit_signal("capture.uplink", capture.uplink, protocol, "MTK")
    check_finite("capture.downlink", Y_d)
    check_finite("capture.uplink", Y_u)
    batch, M, L, N = tuple(Y_d.shape[:-3]), protocol.n_bs, protocol.n_ut, protocol.n_ris
    X_d, X_u, S_d, S_u = fdd_filters(protocol, Y_d, check_flag("direct", direct))
    down = (X_d.T @ merge_batch("capture.downlink", Y_d, batch, 3) @ S_d.T).swapaxes(1, 2)
    up = X_u.T @ merge_batch("capture.uplink", Y_u, batch, 3) @ S_u.T

    def feed_back(x: Array, ratio: float) -> Array:
        arrived = add_noise(x, ratio * rms(x), random_like(rng, x.shape, x)) if ratio else x
        return split_batch(arrived, batch)

    cascades, factors, paths = [], [], []
    for columns, ratio in zip((down, up), ratios, strict=True):
        cascade = columns[..., :N].reshape(-1, M * L, N)
        pair = _factorize(cascade, M, L) if method == "ls_krf" else ()
        cascades.append(feed_back(khatri_rao(pair) if pair else cascade, ratio))
        factors += [feed_back(factor, ratio) for factor in pair]
        paths.append(feed_back(columns[..., N], ratio) if direct else None)
    channels = Channels(*factors, *paths) if factors else None
    return FddEstimate(cascades[0], cascades[1], channels, *paths)
