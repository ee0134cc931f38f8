"""A link as a few curved wavefronts, and the refinement of their parameters.

The amplitude under a pattern s is

    sqrt(|d + sum_p c_p (front_p . s)|^2 + floor^2)

where the floor stands for noise, and for whatever else does not add coherently. Complex samples
show the field between the bars itself.
"""

from typing import NamedTuple

import numpy as np
import tensorly as tl

from ...backend import Array, from_host, ops
from ...tenalg import Trial, descend, flatten, promised_drop, start_descent
from ..channel.problem import ROUNDING
from .front_space import FrontSpace

# A step that lowers the cost by less than this share is far inside the parameters' own error.
_TOLERANCE = 1e-3
_FIRST_DAMPING = 0.03  # A start from the grid is within the main lobe, but not near its top.
_ON_A_LINE = 1 - 1e-6  # The mean square of such patterns is one, but for rounding.
_LEAST_CURVATURE = 1e-6  # Of the cost's mean one. It holds parameters that have no effect.


class Fronts(NamedTuple):
    """The parameters of n fits with P fronts each."""

    geometry: Array  # (n, P, 4)
    gains: Array  # (n, P + 1) the complex c_p, and last d
    floor: Array  # (n,)


class FrontTargets(NamedTuple):
    """What n fits are to match."""

    values: Array  # (n, K) real
    seen: Array  # (n, K) ones and zeros

    @property
    def n_seen(self) -> Array:
        """Their (n, 1) count, but at least one."""
        return ops.at_least(self.seen.sum(-1), 1.0)[:, None]

    def about_mean(self, x: Array) -> Array:
        """Return (n, K) numbers less the mean of the seen ones, and zero for the others."""
        return (x - (x * self.seen).sum(-1)[:, None] / self.n_seen) * self.seen


class FrontReadings(NamedTuple):
    """The (n, K) values that fronts give, and their slopes."""

    values: Array
    by_field: Array  # A change of the field moves a value by the real part of it times this.
    by_floor: Array


class _Linearised(NamedTuple):
    fronts: Fronts
    cost: Array
    curvature: Array  # J^T J
    slope: Array  # J^T residual


class FrontModel:
    """Fronts on one surface, under its (K, N) patterns.

    The patterns are taken from their mean and scaled so that a front's response has about unit
    power. So every coding of the states gives the same fit, and gains compare with amplitudes.
    """

    def __init__(self, patterns: Array, shape: tuple[int, int]) -> None:
        self.space, self.centre = FrontSpace(shape, patterns), patterns.mean(0)
        varying = patterns - self.centre
        self.scale = (ops.energy(varying).mean() + ops.tiny(varying)) ** -0.5
        self.patterns = varying * self.scale
        # Two complex states lie on one line, so they are real patterns times a phase.
        square = (self.patterns**2).sum(-1).mean()
        if ops.is_complex(patterns) and bool(abs(square) > _ON_A_LINE):
            self.scale = self.scale * tl.exp(-0.5j * ops.angle(square))
            self.patterns = ops.contiguous((varying * self.scale).real)
        self.n_unknowns = 2 + self.space.n_geometry  # Real ones, of each front.

    def responses(self, elements: Array) -> Array:
        """Return what (..., N) elements add under each pattern, as (..., K)."""
        columns = ops.contiguous(elements.reshape(-1, elements.shape[-1]).T)
        return ops.matmul(self.patterns, columns).T.reshape(*elements.shape[:-1], -1)

    def cascade(self, fronts: Fronts) -> Array:
        """Return the (n, N) sum of the fronts."""
        return (fronts.gains[:, None, :-1] @ self.space.elements(fronts.geometry))[:, 0]

    def _read(self, field: Array, floor: Array) -> FrontReadings:
        amplitudes = (ops.abs2(field) + floor[:, None] ** 2 + ops.tiny(floor)) ** 0.5
        return FrontReadings(amplitudes, field.conj() / amplitudes, floor[:, None] / amplitudes)

    def predict(self, fronts: Fronts) -> FrontReadings:
        """Return what the fronts give under each pattern."""
        return self._read(self.responses(self.cascade(fronts)) + fronts.gains[:, -1:], fronts.floor)

    def _linearise(self, targets: FrontTargets, fronts: Fronts) -> _Linearised:
        elements, gains = self.space.elements(fronts.geometry), fronts.gains
        by_gain = self.responses(elements)
        by_geometry = self.responses(elements[:, :, None] * self.space.powers)
        field = (gains[:, None, :-1] @ by_gain)[:, 0] + gains[:, -1:]
        read = self._read(field, fronts.floor)
        along = (read.by_field * targets.seen)[:, None]
        by_gain = tl.concatenate([by_gain * along, along], axis=1)
        by_geometry = -(by_geometry * gains[:, :-1, None, None] * along[:, None]).imag
        by_floor = (read.by_floor * targets.seen)[:, None]
        by_geometry = by_geometry.reshape(len(field), -1, field.shape[1])
        jacobian = tl.concatenate([by_geometry, by_gain.real, -by_gain.imag, by_floor], axis=1)
        residual = (targets.values - read.values) * targets.seen
        return _Linearised(
            fronts,
            ops.energy(residual),
            jacobian @ jacobian.swapaxes(1, 2),
            (jacobian @ residual[..., None])[..., 0],
        )

    def _try_step(
        self, targets: FrontTargets, point: _Linearised, damping: Array
    ) -> Trial[_Linearised]:
        diagonal = ops.diagonal(point.curvature)
        least = _LEAST_CURVATURE * diagonal.mean(-1)[:, None] + ROUNDING
        ridge = damping[:, None] * (diagonal + least)
        matrix = point.curvature + ridge[..., None] * ops.eye(ridge.shape[1], ridge)
        step = ops.where_finite(ops.solve(matrix, point.slope[..., None])[..., 0])
        promised = promised_drop(step, point.slope, ridge)
        return Trial(
            self._linearise(targets, _moved(point.fronts, step)),
            promised,
            promised < _TOLERANCE * point.cost + ROUNDING,
        )

    def refine(
        self, targets: FrontTargets, fronts: Fronts, n_steps: int
    ) -> tuple[Fronts, Array, Array]:
        """Fit the targets by Levenberg-Marquardt. Return the fronts, costs and step counts."""
        start = start_descent(self._linearise(targets, fronts), _FIRST_DAMPING)
        run = descend(self._try_step, targets, start, n_iter_max=n_steps)
        return run.state.point.fronts, run.state.point.cost, run.n_iter


class CoherentFrontModel(FrontModel):
    """Fronts for K complex samples. Its 2 K values are their real and then imaginary parts."""

    def __init__(self, patterns: Array, shape: tuple[int, int]) -> None:
        super().__init__(tl.concatenate([patterns, patterns]), shape)
        self._parts = from_host(np.repeat([1, -1j], len(patterns)), patterns)

    def _read(self, field: Array, floor: Array) -> FrontReadings:
        values = (field * self._parts).real
        return FrontReadings(values, self._parts[None], ops.zeros_like(values))

    def mean_field(self, targets: FrontTargets) -> Array:
        """Return the (n,) means of the samples."""
        samples = targets.values * targets.seen * self._parts.conj()
        return 2 * samples.sum(-1) / targets.n_seen[:, 0]


def _moved(fronts: Fronts, step: Array) -> Fronts:
    """Add a real step, in the order of the Jacobian's rows."""
    cut, count = flatten(fronts.geometry, 2).shape[1], fronts.gains.shape[1]
    return Fronts(
        fronts.geometry + step[:, :cut].reshape(fronts.geometry.shape),
        fronts.gains + step[:, cut : cut + count] + 1j * step[:, cut + count : -1],
        fronts.floor + step[:, -1],
    )
