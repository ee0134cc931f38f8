"""Where to start a front: the best cells of a grid of directions and curvatures."""

from collections.abc import Iterable, Sequence

import tensorly as tl

from ...backend import Array, ops
from .front_model import FrontModel, Fronts, FrontTargets

# How a start shares the mean power among the stronger path and the floor. It need only be rough.
_STRONGER_SHARE, _FLOOR_SHARE = 0.7, 0.1
_UNSEEN = 1e-3  # Of one reading's power. It keeps a front that the patterns miss from scoring.


class FrontGrid:
    """The grid's fronts, scored against readings."""

    def __init__(self, model: FrontModel) -> None:
        self.model, self._space, self._rungs = model, model.space, range(len(model.space.bends))
        self._strengths = [ops.energy(self._responses(at)) for at in self._rungs]

    def _responses(self, at: int) -> Array:
        return self._space.matched(at, self.model.patterns)

    def _linear_scores(self, weights: Array, rungs: Sequence[int]) -> Iterable[Array]:
        """Yield how much of (n, K) weights each front's response explains."""
        rows = ops.matmul(self.model.patterns.T, ops.contiguous(weights.T)).T
        for at in rungs:
            yield ops.abs2(self._space.matched(at, rows)).T / (self._strengths[at] + _UNSEEN)

    def _square_scores(
        self, excess: Array, targets: FrontTargets, rungs: Sequence[int]
    ) -> Iterable[Array]:
        """Yield how the (n, K) powers less their mean correlate with each front's power."""
        seen, n_seen = targets.seen, targets.n_seen
        for at in rungs:
            power = ops.abs2(self._responses(at)).T
            variation = seen @ power**2 - (seen @ power) ** 2 / n_seen
            yield excess @ power / (abs(variation) + _UNSEEN) ** 0.5

    def first_fronts(self, targets: FrontTargets, count: int) -> Fronts:
        """Return ``2 count`` starts for each fit of amplitudes, in a row.

        Beside a strong direct path the power is linear in a front's response. Without one it is
        that response's square. Each of the two gives half of the starts.
        """
        model, seen = self.model, targets.seen
        mean = (targets.values**2 * seen).sum(-1)[:, None] / targets.n_seen
        excess = targets.about_mean(targets.values**2)
        # Real patterns cannot tell a front from its mirror image, which curves the other way.
        rungs = self._rungs if ops.is_complex(model.patterns) else self._space.diverging
        scores = self._linear_scores(excess, rungs), self._square_scores(excess, targets, rungs)
        geometry = tl.concatenate([self._space.best_cells(x, count, rungs) for x in scores], axis=1)

        response = model.responses(self._space.elements(geometry)) * seen[:, None]
        strength = (ops.energy(response) + _UNSEEN) / targets.n_seen
        product = (response.conj() * excess[:, None]).sum(-1) / (strength * targets.n_seen)  # c d*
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
        read = model.predict(fronts)
        weights = read.by_field * (targets.values - read.values) * targets.seen
        geometry = self._space.best_cells(self._linear_scores(weights, self._rungs), count)
        response = model.responses(self._space.elements(geometry))
        strength = ops.energy(response * targets.seen[:, None]) + _UNSEEN
        # A real value shows only half of a change's power.
        return geometry, 2 * (response * weights[:, None]).sum(-1).conj() / strength
