"""Doppler shifts for the random channel models. Like those, they are drawn on the host.

A model draws its motion after all else, so a seed gives the same channels at time zero at every
speed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light

from .._checks import check_number, check_pair
from ..backend import complex_normal, from_host, ops
from ._channels import Channels
from ._moving import Course, MovingChannels

Doppler = float | tuple[float, float] | None
CARRIERS = (3.5e9, 3.4e9)  # Downlink and uplink, in Hz, where a user states none.
# Diffuse scattering is a sum of so many paths. Their mean correlation over time is Clarke's at any
# lag; one realisation follows it for about three periods of the largest shift.
N_DIFFUSE_PATHS = 16


class HopPaths(NamedTuple):
    """The paths of one hop, in both directions."""

    terms: NDArray[Any]  # (2, ..., Q, rows, columns) at time zero
    cosines: NDArray[Any]  # (..., Q) of the angle between a path and the terminal's heading


def largest_shifts(
    speed: float | None, doppler: Doppler, carriers: tuple[float, float] = CARRIERS
) -> NDArray[Any] | None:
    """Return the largest Doppler shift of the downlink and of the uplink; None without motion."""
    if speed is not None and doppler is not None:
        raise ValueError("Give speed or doppler, not both.")
    if speed is not None:
        return np.array([check_number("speed", speed, 0) * f / speed_of_light for f in carriers])
    if doppler is None:
        return None
    pair = check_pair("doppler", doppler) if isinstance(doppler, Sequence) else (doppler, doppler)
    return np.array([check_number("doppler", x, 0) for x in pair])


def diffuse_paths(rng: np.random.Generator, matrix: NDArray[Any], level: Any) -> HopPaths:
    """Split a (2, ..., rows, columns) Gaussian matrix into paths from all around the terminal.

    Given their sum, independent Gaussian paths are its share plus their own deviations from their
    mean. ``level`` is the deviation of an entry of the matrix, broadcast against the paths.
    """
    Q, batch = N_DIFFUSE_PATHS, matrix.shape[1:-2]
    own = level * complex_normal(rng, (2, *batch, Q, *matrix.shape[-2:])) / Q**0.5
    terms = matrix[..., None, :, :] / Q + own - own.mean(-3, keepdims=True)
    return HopPaths(terms, np.cos(np.pi * (np.arange(Q) + rng.random((*batch, Q))) / Q))


def set_in_motion(start: Channels, shifts: NDArray[Any], *hops: HopPaths) -> MovingChannels:
    """Return the channels in which these paths move: G's, and then the direct path's."""
    in_double, courses = ops.to_double(ops.zeros((), start.H_d.real)), []
    for terms, cosines in hops:
        for link in range(2):
            doppler = np.broadcast_to(shifts[link] * cosines, terms.shape[1:-2])
            courses.append(Course(from_host(terms[link], start.H_d), from_host(doppler, in_double)))
    return MovingChannels(start, (*courses, None, None)[:4])
