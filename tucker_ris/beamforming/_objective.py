"""The sum of the rates of the directions that share one setting of the surface.

Its argument ``x`` is (B, S, n) for S starts: the N phases, or with an alphabet the N
settings, and then each scheme's own parameters.
"""

import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import tensorly as tl

from ..backend import Array, ops
from ..link import Link
from ..tenalg import flatten, tree_map
from ._alphabet import Alphabet
from ._schemes import Scheme

# An element's least curvature over the mean, so that one in a fade takes no wild steps.
_FADED = 0.03


class Cascade(NamedTuple):
    """One direction's channel, as an affine function of the surface."""

    elements: Array  # (B, N, F, M, L) what each element adds, for a response of one
    direct: Array  # (B, F, M, L)

    def through(self, s: Array) -> Array:
        """Turn (B, S, N) responses into (B, S, F, M, L) channels."""
        added = s @ flatten(self.elements, 3)
        return added.reshape(*s.shape[:2], *self.direct.shape[1:]) + self.direct[:, None]

    def about(self, centre: complex, radius: float) -> "Cascade":
        """Return the cascade for responses counted from a centre, in units of a radius."""
        return Cascade(radius * self.elements, self.direct + centre * self.elements.sum(1))


def sizes_of(link: Link | Cascade) -> tuple[int, ...]:
    """Return B, N, F, M and L. A link's arrays have an axis of subcarriers after the batch's."""
    if isinstance(link, Cascade):
        return tuple(link.elements.shape)
    B, F, M, N = link.H.shape
    return B, N, F, M, link.G.shape[2]


def cascade_of(link: Link | Cascade) -> Cascade:
    """Return the cascade in double precision. It is far larger than the link, so chunk first."""
    link = tree_map(lambda x: ops.to_double(ops.detach(x)), link)
    if isinstance(link, Cascade):
        return link
    elements = tl.moveaxis(link.H, 3, 1)[..., None] * tl.moveaxis(link.G, 3, 1)[..., None, :]
    return Cascade(
        ops.contiguous(elements), ops.zeros_like(elements[:, 0]) if link.D is None else link.D
    )


def total(terms: Iterable[Array]) -> Array:
    return reduce(operator.add, terms)


class BeamProblems(NamedTuple):
    cascades: tuple[Cascade, ...]  # Scaled to unit noise and power, one for each scheme.
    weights: Array  # (B, 1, 1, L)


class RatePoint(NamedTuple):
    x: Array
    rate: Array
    gradient: Array
    curvature: Array  # A positive approximation of minus the Hessian's diagonal.


class Objective(NamedTuple):
    schemes: Sequence[Scheme]
    N: int
    F: int
    alphabet: Alphabet | None = None

    @property
    def width(self) -> int:
        """The schemes' parameters for each subcarrier."""
        return sum(scheme.width for scheme in self.schemes)

    def responses(self, x: Array) -> Array:
        return tl.exp(1j * x) if self.alphabet is None else self.alphabet.on_circle(x)

    def split(self, x: Array) -> tuple[Array, list[Array]]:
        """Return the elements' responses, and each scheme's (B, S, F, width) parameters."""
        own, free, at = x[..., self.N :].reshape(*x.shape[:2], self.F, self.width), [], 0
        for scheme in self.schemes:
            free.append(own[..., at : at + scheme.width])
            at += scheme.width
        return self.responses(x[..., : self.N]), free

    def rate(self, channels: Sequence[Array], free: Sequence[Array], weights: Array) -> Array:
        parts = zip(self.schemes, channels, free, strict=True)
        return total(scheme.rate(A, z, weights) for scheme, A, z in parts)

    def evaluate(self, problems: BeamProblems, x: Array) -> RatePoint:
        s, free = self.split(x)
        slopes, by_s = [], ops.zeros_like(s)
        for scheme, cascade, z in zip(self.schemes, problems.cascades, free, strict=True):
            slopes.append(scheme.slope(cascade.through(s), z, problems.weights))
            by_channel = flatten(slopes[-1].by_channel, 3).conj()
            by_s = by_s + by_channel @ flatten(cascade.elements, 3).swapaxes(1, 2)
        # To first order the rate is a sinusoid in each phase, with this complex amplitude.
        swing = 2 * s * by_s
        height = abs(swing)
        height = height + _FADED / self.N * height.sum(-1)[..., None]
        by_z, z_curvature = (
            tl.concatenate(list(parts), axis=-1).reshape(*x.shape[:2], self.F * self.width)
            for parts in zip(*(slope[2:] for slope in slopes), strict=True)
        )
        return RatePoint(
            x,
            total(slope.rate for slope in slopes),
            tl.concatenate([-swing.imag, by_z], axis=-1),
            tl.concatenate([height, z_curvature], axis=-1) + ops.tiny(x),
        )
