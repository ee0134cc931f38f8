"""The curved wavefronts that can fall on a rectangular surface, and a grid to search them on.

Element n lies at column x and row y from the surface's centre. A *front* gives it the factor
``exp(j (u x + v y + a x^2 + b y^2))``, and (u, v, a, b) is the front's *geometry*. The two
curvatures differ for a source that is seen at an angle.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import tensorly as tl

from ...backend import Array, from_host, ops
from ..priors.angular_grid import Angles

N_GEOMETRY = 4
# Curvatures are the aperture over the source's distance, at a spacing of half a wavelength. A front
# holds the sum of both hops' curvatures, so this allows each horn to be two apertures away.
_MOST_CURVATURE = 1.0
# Radians at the middle of an edge. Half a step then costs a front under 0.3 dB of its response.
_CURVATURE_STEP = 1.2
# A source that is seen at an angle curves less along that axis, by the squared cosine. On a large
# surface that matters, so every second rung is also paired with smaller ones, up to 50 degrees.
_LEAST_SQUARED_COSINE = 0.4


def _rolled(x: Array, shift: int, axis: int) -> Array:
    index = (ops.arange(x.shape[axis], x) + shift) % x.shape[axis]
    return x[:, index] if axis == 1 else x[:, :, index]


def _oblique(n_curved: int) -> list[tuple[int, int]]:
    """List pairs of unequal curvatures along the two axes, in steps of the ladder."""
    rungs = range(2, n_curved + 1, 2)
    pairs = [(a, b) for a in rungs for b in rungs if _LEAST_SQUARED_COSINE <= min(a / b, b / a) < 1]
    return pairs + [(-a, -b) for a, b in pairs]


class FrontSpace:
    """The grid has twice oversampled directions, at each rung of a ladder of curvatures."""

    def __init__(self, shape: tuple[int, int], like: Array) -> None:
        self.shape, self.angles, side = shape, Angles(shape, like), max(shape)
        y, x = (np.ravel(at - at.mean()) for at in np.indices(shape))
        # A slope needs two elements along its axis, and a curvature three.
        shown = np.array([shape[1] > 1, shape[0] > 1, shape[1] > 2, shape[0] > 2])
        self.shown, self.n_geometry = from_host(shown * 1.0, like), int(shown.sum())
        self.powers = from_host(np.stack([x, y, x**2, y**2]) * shown[:, None], like)  # (4, N)
        step = _CURVATURE_STEP / (math.pi * side / 8)
        n_curved = round(_MOST_CURVATURE / step) * (side > 2)
        self.ladder = from_host(step * np.arange(-n_curved, n_curved + 1), like)
        edges = [(n, n) for n in range(-n_curved, n_curved + 1)]
        edges += _oblique(n_curved) * (2 * min(shape) >= side)
        bends = np.array(edges) * _CURVATURE_STEP / (side / 2) ** 2
        self.bends = from_host(
            bends, like
        )  # (rungs, 2) the (a, b) of the ladder, then oblique ones
        self.diverging = np.flatnonzero(bends.sum(1) <= 0).tolist()  # One of each mirror pair.
        self.size = self.angles.size * len(bends)

    def elements(self, geometry: Array) -> Array:
        """Return the (..., N) fronts of (..., 4) geometries."""
        return tl.exp(1j * (geometry @ self.powers))

    def matched(self, rung: int, rows: Array) -> Array:
        """Return the (G, n) products of each direction's front with (n, N) rows."""
        front = tl.exp(1j * (self.bends[rung : rung + 1] @ self.powers[2:]))
        return self.angles.analyze(front, ops.to_complex(rows).conj().T[None])[0].conj()

    def best_cells(
        self, scores: Iterable[Array], count: int, rungs: Sequence[int] | None = None
    ) -> Array:
        """Return the (n, count, 4) geometries of the highest peaks of (n, G) scores.

        The scores are those of ``rungs``, by default the first. A peak is above its neighbours.
        """
        score = tl.stack(list(scores), axis=-1)
        rung, score = tl.argmax(score, -1), ops.amax(score).reshape(-1, *self.angles.grid)
        around = score
        for axis in (1, 2):
            before, after = (_rolled(around, shift, axis) for shift in (-1, 1))
            around = ops.at_least(around, ops.at_least(before, after))
        peaks = tl.where(score >= around, score, 0.0).reshape(len(score), -1)
        cells = tl.argsort(-peaks, 1)[:, ops.arange(count, peaks) % peaks.shape[1]]
        bends = self.bends if rungs is None else self.bends[from_host(rungs, score)]
        bend = bends[rung[ops.arange(len(cells), cells)[:, None], cells]]
        down, across = self.angles.grid
        u = ops.cast(cells % across, score.dtype) * (2 * math.pi / across)
        v = ops.cast(cells // across, score.dtype) * (2 * math.pi / down)
        return tl.stack([u, v, bend[..., 0], bend[..., 1]], axis=-1)
