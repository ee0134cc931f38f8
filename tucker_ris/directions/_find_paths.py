"""The front door for directions: check the request, find the fronts, and take the source away."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._checks import check_count, check_number, warn_caller
from .._status import Status, warn_unconverged
from ..backend import (
    Array,
    ArrayLike,
    check_array,
    check_memory,
    from_host,
    on_input_device,
    ops,
    threads_for,
)
from ..one_way import FrontSpace
from ..tenalg import (
    adjoint,
    expand,
    map_chunks,
    merge_batch,
    normalize,
    split_batch,
    squared_norm,
)
from ._cascades import SeenCascade, Source, read_cascade
from ._delays import strongest_delays
from ._paths import Paths, describe
from ._pursuit import WEAKEST_SHARE, gains_of, resolve_paths, wrapped

# The strongest combinations of antennas and subcarriers that are searched. A path fills only one.
_MOST_COLUMNS = 16
_HORIZON = 1 + 1e-6  # Of the squared direction cosines, with room for rounding.
# The shape is in doubt if one path on the turned surface leaves under this share as much power.
_CLEARLY_LESS = 0.5


class _Found(NamedTuple):
    geometry: Array  # (B, P, 4)
    share: Array  # (B, P), zero where there is no path
    delay: Array | None
    aperture: Array  # (B, N, r) without the strongest path's curvature


def _leading_columns(columns: Array) -> Array:
    """Replace (B, N, J) columns by their strongest combinations, if they are many."""
    _, N, J = columns.shape
    if min(N, _MOST_COLUMNS) >= J:
        return columns
    if J <= N:
        return columns @ ops.eigh(adjoint(columns) @ columns)[1][..., -_MOST_COLUMNS:]
    values, vectors = ops.eigh(columns @ adjoint(columns))
    return (vectors * ops.at_least(values, 0.0)[:, None] ** 0.5)[..., -_MOST_COLUMNS:]


def _find(
    seen: SeenCascade, space: FrontSpace, n_paths: int, false_alarm: float, part: tuple[Array, ...]
) -> _Found:
    values, is_usable, error_share = part
    B, F, _, N = values.shape
    whole = normalize(ops.where_finite(ops.to_double(values)).reshape(B, -1, N), 2)[0]
    whole = whole.swapaxes(1, 2) * expand((squared_norm(whole, 2) + ops.tiny(whole)) ** -0.5, 2)
    columns = _leading_columns(whole)
    geometry, share = resolve_paths(
        space, n_paths, false_alarm, seen.has_mirror, columns * expand(is_usable, 2), error_share
    )
    delay = None
    if seen.frequencies is not None and F > 1:
        gains = gains_of(space.elements(geometry) * (share > 0)[..., None], whole)
        gains = gains.reshape(*share.shape, F, -1)
        delay = strongest_delays(gains, seen.frequencies, seen.knows_time_zero)
    curvature = geometry[:, 0] * (ops.arange(4, share) >= 2) * (share[:, :1] > 0)
    return _Found(geometry, share, delay, columns * space.elements(-curvature)[..., None])


def _warn_if_turned(found: _Found, turned: _Found, shape: tuple[int, int]) -> None:
    """Rows of the wrong length break one path into several, which still stand out."""
    left, left_if_turned = (1 - x.share[:, 0] for x in (found, turned))
    if bool((left_if_turned + WEAKEST_SHARE < _CLEARLY_LESS * left).any()):
        warn_caller(
            f"One path fits far better on {shape[1]} rows of {shape[0]} elements than on "
            f"{shape[0]} rows of {shape[1]}, so these directions are probably wrong. Check "
            "surface_shape, and that the elements are numbered row by row."
        )


def _admit_source(source: Any, batch: tuple[int, ...], like: Array) -> Array:
    """Return the (B, 2) direction cosines of the other end, which are zero if it is unknown."""
    if source is None:
        return ops.zeros((math.prod(batch), 2), like)
    cosines = ops.detach(check_array("source", source, like=like))
    if tuple(cosines.shape[-1:]) != (2,) or ops.is_complex(cosines):
        raise ValueError(
            f"source must be the real direction cosines (u, v), got shape {tuple(cosines.shape)}."
        )
    if not bool((ops.energy(cosines) <= _HORIZON).all()):
        raise ValueError(
            "source must be direction cosines (u, v), whose squares add up to 1 at most. From "
            "angles, u = cos(elevation) sin(azimuth) and v = sin(elevation)."
        )
    return merge_batch("source", cosines, batch, 1)


def _directions(
    geometry: Array, source: Array, shape: tuple[int, int], spacing: float
) -> tuple[Array, Array]:
    """Return the (B, P, 2) direction cosines of fronts, and those of their mirror images."""
    total, is_shown = geometry[..., :2] / (math.tau * spacing), np.array(shape[::-1]) > 1
    own, mirror = (
        wrapped(x - source[:, None], 1 / spacing) * from_host(is_shown, source)
        for x in (total, -total)
    )
    return own, mirror


def _likelier_first(own: Array, mirror: Array, geometry: Array) -> tuple[Array, Array]:
    """Prefer the image that is above the horizon, and else the one whose wave diverges."""
    sees_own, sees_mirror = (ops.energy(x) <= _HORIZON for x in (own, mirror))
    diverges = geometry[..., 2:].sum(-1) <= 0
    keep = tl.where(sees_own == sees_mirror, diverges, sees_own)[..., None]
    return tl.where(keep, own, mirror), tl.where(keep, mirror, own)


@on_input_device
def find_paths(
    estimate: Source,
    surface_shape: tuple[int, int] | None = None,
    spacing: float = 0.5,
    source: ArrayLike | None = None,
    link: str = "uplink",
    n_paths: int = 5,
    false_alarm: float = 0.01,
) -> Paths:
    r"""Find the directions from which the surface sees the strongest paths.

    A path from the direction cosines :math:`(u, v)` gives an element the phase

    .. math:: \exp\big(j 2 \pi \, \mathrm{spacing} \, (\mathrm{column}\, u + \mathrm{row}\, v)\big).

    A cascade is the product of two hops, and shows only the sum of their directions. Each path's
    wavefront may be curved, as on a bench, but that gives no usable range. Paths that are closer
    than the surface's beamwidth count as one, and those under -30 dB are left out.

    Parameters
    ----------
    estimate : Estimate, FddEstimate, OneWayEstimate, PowerEstimate or Channels
    surface_shape : (rows, columns), optional
        The elements are numbered row by row. By default the shape that the estimate was made with.
    spacing : float
        Between neighbouring elements, in wavelengths of this link's carrier.
    source : (u, v), or array of shape (..., 2), optional
        The direction of the other end, such as the base station. It is taken from each sum.
    link : {"uplink", "downlink"}
        Which cascade, for an estimate that has both.
    n_paths : int
        The most that are returned.
    false_alarm : float
        The chance of any path in a channel that has no directions, such as Rayleigh fading.

    Returns
    -------
    Paths
        An estimate that did not converge has no paths, with a :class:`ConvergenceWarning`.

    See Also
    --------
    estimate, estimate_one_way, estimate_from_power

    Examples
    --------
    >>> row, column = np.divmod(np.arange(64), 8)
    >>> cascade = np.exp(1j * np.pi * (column * (0.5 - 0.2) + row * (0.1 + 0.0)))
    >>> patterns = tr.design_patterns(64, 128)
    >>> noise = np.random.default_rng(0).normal(size=128)
    >>> fit = tr.estimate_one_way((patterns @ cascade + 0.1 * noise)[None, None], patterns)
    >>> tr.find_paths(fit, (8, 8), source=(-0.2, 0.0)).direction.round(2).tolist()
    [[0.5, 0.1]]
    """
    seen, shape = read_cascade(estimate, surface_shape, link)
    spacing = check_number("spacing", spacing, 0, exclusive=True)
    n_paths = check_count("n_paths", n_paths)
    if check_number("false_alarm", false_alarm, 0, exclusive=True) >= 1:
        raise ValueError(f"false_alarm is a probability, and must be under 1; got {false_alarm}.")
    _, F, pairs, N = seen.values.shape
    if N < 2:
        raise ValueError("A surface of one element sees no direction.")
    cosines = _admit_source(source, seen.batch, seen.error_share)
    space = FrontSpace(shape, seen.error_share)
    size = (
        16 * (5 * F * pairs * N + 200 * (n_paths + 2) * N + 4 * n_paths * F * pairs)
        + 16 * space.size
    )
    check_memory(f"The paths of N = {N} elements", size, "Ask for fewer paths")
    is_usable = seen.status != int(Status.FAILED_ESTIMATE)
    with ops.quiet(), threads_for(N * min(N, F * pairs)):
        links = seen.values, is_usable, seen.error_share
        found = map_chunks(partial(_find, seen, space, n_paths, false_alarm), links, size)
        if 1 < min(shape) < max(shape):
            space = FrontSpace(shape[::-1], seen.error_share)
            turned = map_chunks(partial(_find, seen, space, 1, false_alarm), links, size)
            _warn_if_turned(found, turned, shape)
    warn_unconverged(seen.status, " See the paths' converged and reason.", describe)

    direction, mirror = _directions(found.geometry, cosines, shape, spacing)
    if seen.has_mirror:
        direction, mirror = _likelier_first(direction, mirror, found.geometry)
    is_path, single = found.share > 0, ops.is_single(seen.values)
    most = int(is_path.sum(-1).max())

    def reported(x: Array) -> Array:
        x = tl.where(expand(is_path, x.ndim - 2), x, math.nan)[:, :most]
        return split_batch(ops.to_precision(x, single=single), seen.batch)

    aperture = ops.to_precision(found.aperture, single=single)
    return Paths(
        direction=reported(direction),
        power=reported(found.share),
        delay=None if found.delay is None else reported(found.delay),
        mirror=reported(mirror) if seen.has_mirror else None,
        count=split_batch(is_path.sum(-1), seen.batch),
        status=split_batch(seen.status, seen.batch),
        source=None if source is None else split_batch(cosines, seen.batch),
        aperture=split_batch(aperture, seen.batch),
        surface_shape=shape,
        spacing=spacing,
        false_alarm=false_alarm,
        knows_time_zero=seen.knows_time_zero,
    )
