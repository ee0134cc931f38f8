"""Random channel models. They are drawn on the host, so a seed means the same on any backend."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from .._checks import check_count, check_number, check_pair
from ..backend import RandomState, check_machine_memory, complex_normal, from_host, generator
from ..tenalg import squarest
from ._channels import Channels
from ._doppler import (
    CARRIERS,
    N_DIFFUSE_PATHS,
    Doppler,
    HopPaths,
    diffuse_paths,
    largest_shifts,
    set_in_motion,
)
from ._moving import MovingChannels

Shape = int | Sequence[int]
# MovingChannels only if the caller asks for motion, so their type checker must not insist on both.
DrawnChannels: TypeAlias = Channels | Any
_BYTES_FOR_AN_ENTRY = 64  # Both links, as drawn and on the backend.


@dataclass(frozen=True)
class Geometry:
    r"""The layout of a link, for :func:`rician_channels` and :func:`geometric_channels`.

    The base station and the terminal have uniform linear arrays, and the surface is planar.
    All are spaced at half the downlink wavelength. A hop of length :math:`d` has the mean power
    gain :math:`(\lambda / 4 \pi)^2 d^{-\alpha}`, with :math:`\lambda` and :math:`d` in metres.

    Parameters
    ----------
    carriers : pair of float
        The downlink and uplink frequencies, in Hz.
    distances : pair of float
        From the base station to the surface, and from there to the terminal, in metres.
    path_loss_exponent : float
        :math:`\alpha`.
    surface_shape : pair of int, optional
        Rows and columns; elements are numbered row by row. By default as square as N allows.

    Examples
    --------
    >>> tr.Geometry(carriers=(28e9, 27.5e9)).distances
    (50.0, 10.0)
    """

    carriers: tuple[float, float] = CARRIERS
    distances: tuple[float, float] = (50.0, 10.0)
    path_loss_exponent: float = 2.0
    surface_shape: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        for name in ("carriers", "distances"):
            pair = check_pair(name, getattr(self, name))
            object.__setattr__(
                self, name, tuple(check_number(name, x, 0, exclusive=True) for x in pair)
            )
        check_number("path_loss_exponent", self.path_loss_exponent, 0)
        if self.surface_shape is not None:
            pair = check_pair("surface_shape", self.surface_shape)
            object.__setattr__(
                self, "surface_shape", tuple(check_count("surface_shape", n) for n in pair)
            )


def check_sizes(
    n_bs: int, n_ut: int, n_ris: int, batch_shape: Shape, copies: int = 1
) -> tuple[int, ...]:
    for name, size in {"n_bs": n_bs, "n_ut": n_ut, "n_ris": n_ris}.items():
        check_count(name, size)
    lengths = batch_shape if isinstance(batch_shape, Sequence) else [batch_shape]
    batch = tuple(check_count("batch_shape", length) for length in lengths)
    size = _BYTES_FOR_AN_ENTRY * copies * math.prod(batch) * (int(n_bs) + int(n_ut)) * int(n_ris)
    check_machine_memory(f"Channels with n_ris={n_ris} and batch_shape={batch}", size)
    return batch


def direct_power(direct_db: float, n_ris: int) -> float:
    """Return the direct path's mean power, over the product of the two hops'."""
    return float(n_ris * 10 ** (check_number("direct_db", direct_db) / 10))


def _grid(geometry: Geometry, n_ris: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return each element's row and column."""
    rows, columns = geometry.surface_shape or squarest(n_ris)
    if rows * columns != n_ris:
        raise ValueError(f"surface_shape {rows, columns} does not have n_ris = {n_ris} elements.")
    return np.divmod(np.arange(n_ris), columns)


def _rays(
    geometry: Geometry, n_antennas: int, n_ris: int, angles: NDArray[Any], gains: NDArray[Any]
) -> NDArray[Any]:
    """Sum plane waves into (2, ..., antennas, N), for the two carriers.

    ``angles`` is (3, ..., rays): at the array, and azimuth and elevation at the surface.
    ``gains`` is (2, ..., rays).
    """
    row, column = _grid(geometry, n_ris)
    at_array, azimuth, elevation = angles[..., None]
    ratios = np.divide(geometry.carriers, geometry.carriers[0]).reshape(2, *(1,) * at_array.ndim)
    array = np.exp(1j * np.pi * ratios * np.sin(at_array) * np.arange(n_antennas))
    offset = row * np.sin(elevation) + column * np.cos(elevation) * np.sin(azimuth)
    return np.asarray(
        (array * gains[..., None]).swapaxes(-1, -2) @ np.exp(1j * np.pi * ratios * offset)
    )


def _loss(geometry: Geometry, distance: float) -> NDArray[Any]:
    """Return a hop's amplitude gain at the two carriers."""
    wavelengths = speed_of_light / (4 * np.pi * np.array(geometry.carriers))
    return np.asarray(wavelengths * distance ** (-geometry.path_loss_exponent / 2))


class _Hop(NamedTuple):
    """One hop at both carriers: plane waves, and perhaps diffuse scattering."""

    matrix: NDArray[Any]  # (2, ..., antennas, N)
    angles: NDArray[Any]  # As in _rays, with the line of sight first.
    gains: NDArray[Any]
    diffuse: NDArray[Any] | None  # The part of the matrix that is not plane waves,
    diffuse_level: NDArray[Any]  # and the (2, ..., 1) deviation of its entries.


def _hop(
    rng: np.random.Generator,
    geometry: Geometry,
    distance: float,
    shape: tuple[int, ...],
    k_factor_db: float | None,
    multipath: tuple[int, float, float] | None,
) -> _Hop:
    """Draw one hop at both carriers: a line-of-sight ray, and either rays or diffuse scattering."""
    *batch, n_antennas, n_ris = shape
    carriers = np.reshape(geometry.carriers, (2, *(1,) * (len(batch) + 1)))
    direct = np.moveaxis(rng.uniform(-1, 1, (*batch, 1, 3)) * np.radians([60, 60, 30]), -1, 0)
    if multipath is None:
        scattered = complex_normal(rng, (2, *shape))
    else:
        n_paths, angle_spread, delay_spread = multipath
        angles = direct + np.radians(angle_spread) * rng.standard_normal((3, *batch, n_paths))
        delays = delay_spread * rng.exponential(size=(*batch, n_paths))
        gains = complex_normal(rng, (*batch, n_paths)) * np.exp(-2j * np.pi * carriers * delays)
        gains = gains / math.sqrt(n_paths)
        scattered = _rays(geometry, n_antennas, n_ris, angles, gains)
    # The position is known to a wavelength only, so the line-of-sight ray has a random phase.
    turns = rng.random((*batch, 1)) + carriers * distance / speed_of_light
    phase = np.exp(-2j * np.pi * turns)
    sight = _rays(geometry, n_antennas, n_ris, direct, phase)
    share = 0.0 if k_factor_db is None else 1 / (1 + 10 ** (-k_factor_db / 10))
    loss = _loss(geometry, distance).reshape(carriers.shape)
    matrix = loss[..., None] * (math.sqrt(share) * sight + math.sqrt(1 - share) * scattered)
    first, level = loss * math.sqrt(share) * phase, loss * math.sqrt(1 - share)
    if multipath is None:
        return _Hop(matrix, direct, first, level[..., None] * scattered, level)
    every = np.concatenate([direct, angles], -1), np.concatenate([first, level * gains], -1)
    return _Hop(matrix, *every, None, level)


def _paths(
    rng: np.random.Generator, geometry: Geometry, hop: _Hop, bearings: NDArray[Any]
) -> HopPaths:
    """Return a hop path by path. ``bearings`` are its rays' angles from the terminal's heading."""
    n_antennas, n_ris = hop.matrix.shape[-2:]
    rays = _rays(geometry, n_antennas, n_ris, hop.angles[..., None], hop.gains[..., None])
    if hop.diffuse is None:
        return HopPaths(rays, np.cos(bearings))
    terms, cosines = diffuse_paths(rng, hop.diffuse, hop.diffuse_level[..., None, None])
    return HopPaths(
        np.concatenate([rays, terms], -3), np.concatenate([np.cos(bearings), cosines], -1)
    )


def _link(
    sizes: tuple[int, int, int],
    batch_shape: Shape,
    geometry: Geometry | None,
    k_factor_db: float | None,
    multipath: tuple[int, float, float] | None,
    direct_db: float | None,
    random_state: RandomState,
    speed: float | None,
    doppler: Doppler,
) -> Channels | MovingChannels:
    geometry = Geometry() if geometry is None else geometry
    if not isinstance(geometry, Geometry):
        raise ValueError(f"geometry must be a Geometry, got {type(geometry).__name__}.")
    shifts = largest_shifts(speed, doppler, geometry.carriers)
    n_terms = 1 if shifts is None else 1 + (multipath[0] if multipath else N_DIFFUSE_PATHS)
    batch, rng = check_sizes(*sizes, batch_shape, n_terms), generator(random_state, "channels")
    if k_factor_db is not None:
        k_factor_db = check_number("k_factor_db", k_factor_db, -300)
    H, G = (
        _hop(rng, geometry, distance, (*batch, rows, sizes[2]), k_factor_db, multipath)
        for distance, rows in zip(geometry.distances, sizes[:2], strict=True)
    )
    matrices = [H.matrix[0], G.matrix[0], H.matrix[1], G.matrix[1]]
    if direct_db is not None:
        # One more hop of the same kind, whose far end is the terminal's linear array.
        line, (first, second) = replace(geometry, surface_shape=(1, sizes[1])), geometry.distances
        D = _hop(rng, line, first, (*batch, *sizes[:2]), k_factor_db, multipath)
        loss = _loss(geometry, second).reshape(2, *(1,) * (D.matrix.ndim - 1))
        level = direct_power(direct_db, sizes[2]) ** 0.5
        matrices += list(D.matrix * loss * level)
    channels = Channels(*map(from_host, matrices))
    if shifts is None:
        return channels
    heading = rng.uniform(0, 2 * np.pi, (*batch, 1))
    hops = [_paths(rng, geometry, G, G.angles[0] - heading)]
    if direct_db is not None:
        terms, cosines = _paths(rng, line, D, D.angles[1] - heading)
        hops.append(HopPaths(terms * loss[..., None] * level, cosines))
    return set_in_motion(channels, shifts, *hops)


def rayleigh_channels(
    n_bs: int = 8,
    n_ut: int = 4,
    n_ris: int = 16,
    batch_shape: Shape = (),
    *,
    path_loss_db: float = 0.0,
    random_state: RandomState = None,
    direct_db: float | None = None,
    speed: float | None = None,
    doppler: Doppler = None,
) -> DrawnChannels:
    r"""Draw four independent channels with entries from :math:`\mathcal{CN}(0, 10^{-PL/10})`.

    Parameters
    ----------
    n_bs, n_ut, n_ris : int
        M, L and N.
    batch_shape : int or tuple of int
        The leading axes: independent realisations.
    path_loss_db : float
        :math:`PL`, for each hop.
    random_state : int or numpy generator, optional
    direct_db : float, optional
        Adds a direct path of the same kind as the hops. This is its mean power over that through
        the surface, with random phases.
    speed : float, optional
        Of the terminal, in m/s, at the carriers of the default :class:`Geometry`. G and the direct
        path then fade with Clarke's spectrum. At time zero they are the seed's still channels.
    doppler : float or (downlink, uplink) pair, optional
        The largest Doppler shift in Hz, in place of ``speed``.

    Returns
    -------
    Channels, or MovingChannels with a speed or a Doppler shift

    See Also
    --------
    rician_channels, delay_line_channels, load_channels

    Examples
    --------
    >>> tr.rayleigh_channels(8, 4, 16, batch_shape=100, random_state=0)
    Channels(M=8, L=4, N=16, batch_shape=(100,))
    """
    shifts, rng = largest_shifts(speed, doppler), generator(random_state, "channels")
    batch = check_sizes(n_bs, n_ut, n_ris, batch_shape, 1 if shifts is None else N_DIFFUSE_PATHS)
    gain = 10 ** (-check_number("path_loss_db", path_loss_db) / 20)
    draws = [gain * complex_normal(rng, (*batch, rows, n_ris)) for rows in (n_bs, n_ut, n_bs, n_ut)]
    if direct_db is not None:
        level = gain**2 * direct_power(direct_db, n_ris) ** 0.5
        draws += list(level * complex_normal(rng, (2, *batch, n_bs, n_ut)))
    channels = Channels(*map(from_host, draws))
    if shifts is None:
        return channels
    hops = [diffuse_paths(rng, np.stack([draws[1], draws[3]]), gain)]
    if direct_db is not None:
        hops.append(diffuse_paths(rng, np.stack(draws[4:]), level))
    return set_in_motion(channels, shifts, *hops)


def rician_channels(
    n_bs: int = 8,
    n_ut: int = 4,
    n_ris: int = 16,
    batch_shape: Shape = (),
    *,
    k_factor_db: float = 10.0,
    geometry: Geometry | None = None,
    random_state: RandomState = None,
    direct_db: float | None = None,
    speed: float | None = None,
    doppler: Doppler = None,
) -> DrawnChannels:
    r"""Draw channels with a line-of-sight ray and diffuse scattering, with path loss.

    .. math:: H = \sqrt{\beta} \left( \sqrt{\tfrac{\kappa}{\kappa + 1}}\, e^{j\phi} a\, r^T
       + \sqrt{\tfrac{1}{\kappa + 1}}\, W \right)

    :math:`a` and :math:`r` are the steering vectors of the array and the surface. The ray's
    angles are uniform within ±60° (±30° in elevation) and shared by the two carriers;
    :math:`W` is independent at each.

    Parameters
    ----------
    n_bs, n_ut, n_ris, batch_shape, random_state, direct_db
        As in :func:`rayleigh_channels`.
    k_factor_db : float
        :math:`\kappa`, the power of the line-of-sight ray over that of the scattering.
    geometry : Geometry, optional
        Carriers, distances and the surface's shape, which give :math:`\beta`.
    speed, doppler
        As in :func:`rayleigh_channels`, at the geometry's carriers. The terminal has a random
        heading, which gives the ray its Doppler shift.

    Returns
    -------
    Channels, or MovingChannels with a speed or a Doppler shift

    See Also
    --------
    geometric_channels, LinkBudget

    Examples
    --------
    >>> channels = tr.rician_channels(batch_shape=200, random_state=0)
    >>> round(10 * np.log10(np.mean(abs(channels.H_d) ** 2)))
    -77
    """
    k_factor_db = check_number("k_factor_db", k_factor_db)
    sizes = n_bs, n_ut, n_ris
    return _link(
        sizes, batch_shape, geometry, k_factor_db, None, direct_db, random_state, speed, doppler
    )


def geometric_channels(
    n_bs: int = 8,
    n_ut: int = 4,
    n_ris: int = 16,
    batch_shape: Shape = (),
    *,
    n_paths: int = 6,
    k_factor_db: float | None = None,
    angle_spread: float = 20.0,
    delay_spread: float = 100e-9,
    geometry: Geometry | None = None,
    random_state: RandomState = None,
    direct_db: float | None = None,
    speed: float | None = None,
    doppler: Doppler = None,
) -> DrawnChannels:
    r"""Draw sparse multipath channels, with path loss.

    .. math:: H(f) = \sqrt{\beta / Q} \sum_{q=1}^{Q} g_q\, e^{-j 2 \pi f \tau_q}\,
       a_q(f)\, r_q(f)^T

    Both carriers see the same gains :math:`g_q \sim \mathcal{CN}(0, 1)`, delays and angles, so
    the links share their geometry but not their phases.

    Parameters
    ----------
    n_bs, n_ut, n_ris, batch_shape, random_state, direct_db
        As in :func:`rayleigh_channels`.
    n_paths : int
        :math:`Q`, for each hop.
    k_factor_db : float, optional
        Adds a line-of-sight ray, as in :func:`rician_channels`.
    angle_spread : float
        The standard deviation of the paths' angles about the line of sight, in degrees.
    delay_spread : float
        The mean of the exponential delays, in seconds.
    geometry : Geometry, optional
    speed, doppler
        As in :func:`rician_channels`. Each path has the Doppler shift of its angle.

    Returns
    -------
    Channels, or MovingChannels with a speed or a Doppler shift

    See Also
    --------
    rician_channels, delay_line_channels

    Examples
    --------
    >>> int(np.linalg.matrix_rank(tr.geometric_channels(n_paths=3, random_state=0).H_u))
    3
    """
    multipath = (
        check_count("n_paths", n_paths),
        check_number("angle_spread", angle_spread, 0),
        check_number("delay_spread", delay_spread, 0),
    )
    sizes = n_bs, n_ut, n_ris
    return _link(
        sizes,
        batch_shape,
        geometry,
        k_factor_db,
        multipath,
        direct_db,
        random_state,
        speed,
        doppler,
    )
