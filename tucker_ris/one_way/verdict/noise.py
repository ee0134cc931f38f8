"""The noise alone, as far as anything shows it apart from the model.

The residual is noise and misfit together. This level tells them apart, for the user; the error bar
does not depend on it.
"""

from typing import NamedTuple

import numpy as np
import tensorly as tl

from ...backend import Array, from_host, ops
from ...inference import f_limit
from ...tenalg import choose, flatten
from ..channel.problem import ROUNDING, OneWayModel, OneWayProblem
from ..terms.alignment import Alignment

MEASURED_SLACK = 1.2  # A smaller misfit changes nothing that a user would do.
_FALSE_ALARM = 1e-4  # The chance that a linear surface is called nonlinear.
# Neighbouring subcarriers show the noise if the surface's part keeps less than this share of its
# power in their second differences. A misfit that travels the same paths then cancels too.
_SMOOTH = 0.1


class Noise(NamedTuple):
    """A level for each link."""

    level: Array
    n_samples: Array  # From which it is known. Zero if it is not.
    slack: Array  # By what factor it may be too low, beyond chance.

    def misfit(self, level: Array) -> Array:
        """Return a residual's level over this one: zero for an exact fit, NaN if it is unknown."""
        ratio = tl.where(self.n_samples > 0, level / (self.level + ROUNDING), float("nan"))
        return tl.where(level <= ROUNDING, 0.0, ratio)

    def is_exceeded(self, level: Array, n_samples: Array) -> Array:
        """Whether a residual's level is above this one by more than chance."""
        return self.misfit(level) > self.slack * f_limit(n_samples, self.n_samples, _FALSE_ALARM)


def _measured(energy: Array, count: Array) -> Noise:
    count = ops.cast(count, energy.dtype)
    return Noise(
        energy / ops.at_least(count, 1.0), count, ops.full(count.shape, MEASURED_SLACK, count)
    )


def _from_repeats(model: OneWayModel, problem: OneWayProblem, fit: Alignment) -> Noise:
    energy, n_repeats = model.repeats.pure_error(problem.design, fit.residual)
    return _measured(energy, n_repeats * (model.grid.size - fit.active.sum(-1) / 2))


def _from_neighbours(model: OneWayModel, problem: OneWayProblem, fit: Alignment) -> Noise:
    grid, design = model.grid, problem.design
    order = from_host(np.argsort(grid.offsets, kind="stable"), fit.residual)

    def roughness(samples: Array) -> Array:
        """Return the energy as second differences show it, which is all of it for white noise."""
        x = grid.by_subcarrier(samples)[..., order]
        curve = x[..., 2:] - 2 * x[..., 1:-1] + x[..., :-2]
        return ops.energy(flatten(curve, 3)) / 6 * grid.F / (grid.F - 2)

    count = design.n_spare * grid.size
    noise = roughness(fit.residual) / ops.at_least(count, 1.0)
    surface = fit.coordinates[:, :-1]
    from_noise = noise * design.rank * grid.size
    is_smooth = roughness(surface) - from_noise < _SMOOTH * (
        ops.energy(flatten(surface, 2)) - from_noise
    )
    # Neighbouring differences overlap, so about half of them are independent.
    return _measured(noise * count / 2, count * is_smooth / 2)


def noise_of(model: OneWayModel, problem: OneWayProblem, fit: Alignment, given: Noise) -> Noise:
    """Return the given level, or else the one that repeated patterns or neighbours show."""
    if bool((given.n_samples > 0).all()):
        return given
    found = _from_repeats(model, problem, fit)
    if model.grid.F >= 3 and not bool((found.n_samples > 0).all()):
        found = choose(found.n_samples > 0, found, _from_neighbours(model, problem, fit))
    return choose(given.n_samples > 0, given, found)
