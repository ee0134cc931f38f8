"""The sum of the rates of the directions that share one setting of the surface.

Its argument ``x`` is (B, S, n) for S starts: the N phases, then each scheme's own parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import tensorly as tl

from ..backend import Array, ops
from ..link import Link
from ..tenalg import flatten, tree_map
from ._schemes import Scheme

# An element's least curvature over the mean, so that one in a fade takes no wild steps.
_FADED = 0.03


class Cascade(NamedTuple):
    """One direction's channel, as an affine function of the surface."""

    elements: Array  # (B, N, M, L) what each element adds, for a response of one
    direct: Array  # (B, M, L)

    def through(self, s: Array) -> Array:
        """Turn (B, S, N) responses into (B, S, M, L) channels."""
        added = s @ flatten(self.elements, 2)
        return added.reshape(*s.shape[:2], *self.direct.shape[1:]) + self.direct[:, None]


def sizes_of(link: Link | Cascade) -> tuple[int, ...]:
    """Return B, N, M and L."""
    if isinstance(link, Cascade):
        return tuple(link.elements.shape)
    return len(link.H), link.H.shape[2], link.H.shape[1], link.G.shape[1]


def cascade_of(link: Link | Cascade) -> Cascade:
    """Return the cascade in double precision. It is far larger than the link, so chunk first."""
    link = tree_map(lambda x: ops.to_double(ops.detach(x)), link)
    if isinstance(link, Cascade):
        return link
    elements = link.H.swapaxes(1, 2)[..., None] * link.G.swapaxes(1, 2)[:, :, None]
    return Cascade(ops.contiguous(elements), 0 * elements[:, 0] if link.D is None else link.D)


class Problems(NamedTuple):
    cascades: tuple[Cascade, ...]  # Scaled to unit noise and power, one for each scheme.
    weights: Array  # (B, 1, L)


class Point(NamedTuple):
    x: Array
    rate: Array
    gradient: Array
    curvature: Array  # A positive approximation of minus the Hessian's diagonal.


class Objective:
    def __init__(self, schemes: Sequence[Scheme], n_elements: int) -> None:
        self.schemes, self.N = schemes, n_elements
        self.n_free = sum(scheme.n_free for scheme in schemes)

    def split(self, x: Array) -> tuple[Array, list[Array]]:
        """Return the elements' responses, and each scheme's parameters."""
        free, at = [], self.N
        for scheme in self.schemes:
            free.append(x[..., at : at + scheme.n_free])
            at += scheme.n_free
        return tl.exp(1j * x[..., : self.N]), free

    def rate(self, channels: Sequence[Array], free: Sequence[Array], weights: Array) -> Array:
        parts = zip(self.schemes, channels, free, strict=True)
        return sum(scheme.rate(A, z, weights) for scheme, A, z in parts)

    def evaluate(self, problems: Problems, x: Array) -> Point:
        s, free = self.split(x)
        slopes, by_s = [], 0
        for scheme, cascade, z in zip(self.schemes, problems.cascades, free, strict=True):
            slopes.append(scheme.slope(cascade.through(s), z, problems.weights))
            by_channel = flatten(slopes[-1].by_channel, 2).conj()
            by_s = by_s + by_channel @ flatten(cascade.elements, 2).swapaxes(1, 2)
        # To first order the rate is a sinusoid in each phase, with this complex amplitude.
        swing = 2 * s * by_s
        height = abs(swing)
        height = height + _FADED / self.N * height.sum(-1)[..., None]
        return Point(
            x,
            sum(slope.rate for slope in slopes),
            tl.concatenate([-swing.imag, *(slope.by_z for slope in slopes)], axis=-1),
            tl.concatenate([height, *(slope.z_curvature for slope in slopes)], axis=-1)
            + ops.tiny(x),
        )
