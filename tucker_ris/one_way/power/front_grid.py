"""Where to start a front: the best cells of a grid of directions and curvatures."""

import math
from collections.abc import Iterable

import tensorly as tl

from ...backend import Array, ops
from ..priors.angular_grid import Angles
from .front_model import FrontModel, Fronts, FrontTargets

# Curvatures are the aperture over the source's distance, at a spacing of half a wavelength. A front
# holds the sum of both hops' curvatures, so this allows each horn to be two apertures away.
_MOST_CURVATURE = 1.0
# Radians at the middle of an edge. Half a step then costs a front under 0.3 dB of its response.
_CURVATURE_STEP = 1.2
# How a start shares the mean power among the stronger path and the floor. It need only be rough.
_STRONGER_SHARE, _FLOOR_SHARE = 0.7, 0.1
_UNSEEN = 1e-3  # Of one reading's power. It keeps a front that the patterns miss from scoring.


def _rolled(x: Array, shift: int, axis: int) -> Array:
    index = (ops.arange(x.shape[axis], x) + shift) % x.shape[axis]
    return x[:, index] if axis == 1 else x[:, :, index]


class FrontGrid:
    """Twice oversampled directions, at each of a ladder of curvatures."""

    def __init__(self, model: FrontModel) -> None:
        self.model, like = model, model.shown
        self._angles, side = Angles(model.shape, like), max(model.shape)
        step = _CURVATURE_STEP / (math.pi * side / 8)
        self._n_curved = round(_MOST_CURVATURE / step) * (side > 2)
        self._ladder = ops.cast(ops.arange(2 * self._n_curved + 1, like), like.dtype)
        self._ladder = (self._ladder - self._n_curved) * step
        self.size = self._angles.size * len(self._ladder)
        self._strengths = [ops.energy(self._responses(at)) for at in range(len(self._ladder))]

    def _matched(self, at: int, rows: Array) -> Array:
        """Return the (G, n) products of each direction's front with (n, N) rows."""
        front = self._angles.front(self._ladder[at : at + 1])
        return self._angles.analyze(front, ops.to_complex(rows).conj().T[None])[0].conj()

    def _responses(self, at: int) -> Array:
        return self._matched(at, self.model.patterns)

    def _best_cells(self, scores: Iterable[Array], count: int) -> Array:
        """Return the (n, count, 4) geometries of the highest peaks of (n, G) scores.

        The scores are those of the ladder's first curvatures. A peak is above its neighbours.
        """
        score = tl.stack(list(scores), axis=-1)
        rung, score = tl.argmax(score, -1), ops.amax(score).reshape(-1, *self._angles.grid)
        around = score
        for axis in (1, 2):
            before, after = (_rolled(around, shift, axis) for shift in (-1, 1))
            around = ops.at_least(around, ops.at_least(before, after))
        peaks = tl.where(score >= around, score, 0.0).reshape(len(score), -1)
        cells = tl.argsort(-peaks, 1)[:, ops.arange(count, peaks) % peaks.shape[1]]
        curvature = self._ladder[rung[ops.arange(len(cells), cells)[:, None], cells]]
        curvature = curvature * math.pi / (2 * max(self.model.shape))
        down, across = self._angles.grid
        u = ops.cast(cells % across, score.dtype) * (2 * math.pi / across)
        v = ops.cast(cells // across, score.dtype) * (2 * math.pi / down)
        return tl.stack([u, v, curvature, curvature], axis=-1)

    def _linear_scores(self, weights: Array, n_rungs: int) -> Iterable[Array]:
        """Yield how much of (n, K) weights each front's response explains."""
        rows = ops.matmul(self.model.patterns.T, ops.contiguous(weights.T)).T
        for at in range(n_rungs):
            yield ops.abs2(self._matched(at, rows)).T / (self._strengths[at] + _UNSEEN)

    def _square_scores(self, excess: Array, seen: Array, n_rungs: int) -> Iterable[Array]:
        """Yield how the (n, K) powers less their mean correlate with each front's power."""
        for at in range(n_rungs):
            power = ops.abs2(self._responses(at)).T
            variation = seen @ power**2 - (seen @ power) ** 2 / _count(seen)
            yield excess @ power / (abs(variation) + _UNSEEN) ** 0.5

    def first_fronts(self, targets: FrontTargets, count: int) -> Fronts:
        """Return ``2 count`` starts for each fit, in a row.

        Beside a strong direct path the power is linear in a front's response. Without one it is
        that response's square. Each of the two gives half of the starts.
        """
        model, seen = self.model, targets.seen
        mean = (targets.amplitudes**2 * seen).sum(-1)[:, None] / _count(seen)
        excess = (targets.amplitudes**2 - mean) * seen
        # Real patterns cannot tell a front from its mirror image, which curves the other way.
        n_rungs = len(self._ladder) if ops.is_complex(model.patterns) else self._n_curved + 1
        scores = self._linear_scores(excess, n_rungs), self._square_scores(excess, seen, n_rungs)
        geometry = tl.concatenate([self._best_cells(x, count) for x in scores], axis=1)

        response = model.responses(model.elements(geometry)) * seen[:, None]
        strength = (ops.energy(response) + _UNSEEN) / _count(seen)
        product = (response.conj() * excess[:, None]).sum(-1) / (strength * _count(seen))  # c d*
        stronger = (_STRONGER_SHARE * mean + ops.tiny(mean)) ** 0.5 + 0j
        by_square, is_linear = stronger / strength**0.5, ops.arange(2 * count, seen) < count
        gain = tl.where(is_linear, product / stronger, by_square)
        direct = tl.where(is_linear, stronger, (product / by_square).conj())
        floor = ops.broadcast_to((_FLOOR_SHARE * mean) ** 0.5, gain.shape)
        return Fronts(
            geometry.reshape(-1, 1, geometry.shape[-1]),
            tl.stack([gain, direct], axis=-1).reshape(-1, 2),
            floor.reshape(-1),
        )

    def next_fronts(self, targets: FrontTargets, fronts: Fronts, count: int) -> tuple[Array, Array]:
        """Return the (n, count) geometries and gains of fronts that match what a fit leaves."""
        model = self.model
        field, amplitudes = model.predict(fronts)
        along = field.conj() / amplitudes * targets.seen
        weights = along * (targets.amplitudes - amplitudes)
        geometry = self._best_cells(self._linear_scores(weights, len(self._ladder)), count)
        response = model.responses(model.elements(geometry))
        strength = ops.energy(response * targets.seen[:, None]) + _UNSEEN
        # The amplitude shows only the half of a change's power that lies along the field.
        return geometry, 2 * (response * weights[:, None]).sum(-1).conj() / strength


def _count(seen: Array) -> Array:
    return ops.at_least(seen.sum(-1), 1.0)[:, None]
