"""What the one-way solver is given, and the fit that its stages hand on to each other."""

from typing import NamedTuple

from ..._status import Status
from ...backend import Array, ops
from ..terms.definitions import SampleGrid
from ..verdict.in_time import Timeline
from .pattern_basis import PatternBasis
from .repeats import Repeats
from .states import StateNumbers

# Of the samples' power. A smaller residual is the rounding of single precision, and shows nothing.
ROUNDING = 1e-12
# Examples of the error are drawn until they hold this many samples of a block, which gives their
# mean energy to half a decibel at worst. One antenna and one subcarrier need fewer than that asks.
_DRAWN_SAMPLES, _MOST_DRAWS = 64, 16


class OneWayModel(NamedTuple):
    """What all links of a batch share."""

    patterns: Array  # (K, N) in double precision, real if they are
    repeats: Repeats
    timeline: Timeline
    grid: SampleGrid
    direct: bool | None  # None leaves it to the data.
    terms: tuple[bool | None, ...]  # The same for each of TERMS.
    seed: int
    unmix: Array | None = None  # (S, S) takes the samples to channels, after unequal pilots.
    surface_shape: tuple[int, int] | None = None
    stated: StateNumbers | None = None  # Of responses that the user gave, if they can be doubted.
    n_learnt: int = 0  # The unknowns of responses that were learnt from these very samples.

    @property
    def noise_gain(self) -> float:
        """The mean factor by which :meth:`as_channel` scales the power of white noise."""
        return 1.0 if self.unmix is None else float(ops.abs2(self.unmix).sum()) / self.grid.S

    def as_channel(self, samples: Array) -> Array:
        """Undo the pilots on a last axis of J samples."""
        if self.unmix is None:
            return samples
        by_sender = samples.reshape(*samples.shape[:-1], *self.grid[:3]).swapaxes(-1, -2)
        mixed = by_sender.reshape(-1, self.grid.S) @ self.unmix.T
        return mixed.reshape(by_sender.shape).swapaxes(-1, -2).reshape(samples.shape)

    def flags(self, wanted: bool | None, like: Array) -> Array:
        """Return (B, T) flags of the terms whose option is the wanted one."""
        flags = ops.zeros((len(like), len(self.terms)), like, "bool")
        for at, option in enumerate(self.terms):
            flags[:, at] = option is wanted
        return flags


class OneWayProblem(NamedTuple):
    """The samples of a batch of links, and the design that they are fitted with."""

    samples: Array  # (B, K, J) at unit power, and zero in unused blocks
    design: PatternBasis


def n_draws(grid: SampleGrid) -> int:
    """Return how many examples of its error a fit carries."""
    return min(_MOST_DRAWS, -(-_DRAWN_SAMPLES // grid.size))


class ChannelColumns(NamedTuple):
    """Columns, and random examples of their error.

    Every later stage changes the examples as it changes the error, so the error bar is always their
    mean energy. A stage that shrinks a part of the columns by g scales its examples by the root of
    g, since it also cuts some signal.
    """

    columns: Array  # (B, N + 1, J)
    errors: Array  # (B, draws, N + 1, J)

    @property
    def error_energy(self) -> Array:
        """The (B,) expected energy of the error in the elements' columns."""
        return ops.energy(self.errors[:, :, :-1]).sum(-1).mean(-1)


class HeldOutComparison(NamedTuple):
    """A fit beside the link with no surface."""

    error: Array  # (B,) the fit's held-out error for each sample; NaN if it could not be tested
    yardstick: Array  # (B,) the same of no surface
    is_clear: Array  # (B,) whether the fit explains more than chance would let it

    @property
    def ratio(self) -> Array:
        return self.error / (self.yardstick + ROUNDING)

    @property
    def is_believed(self) -> Array:
        return self.is_clear & (self.ratio < 1)


class OneWayFit(NamedTuple):
    """A link's channel and terms, with what the verdict and the error bar need."""

    estimate: ChannelColumns
    centre: Array  # (B, N) the pattern whose channel the last column is
    has_direct: Array
    rank_one: Array
    determined: Array  # (B,) whether the model determines every element that was switched
    active: Array  # (B, T) the terms that the model has
    values: Array  # (B, T, K)
    level: Array  # (B,) the residual's power for each sample; NaN if no sample is redundant
    noise_alone: Array  # (B,) the part of it that is noise; NaN if nothing shows that
    n_independent: Array  # (B,) the independent samples from which that level is known
    block_levels: Array  # (B, K) the same power in each block
    held_out: Array  # (B, K, J) the error with which the other blocks predict each aligned one
    held_out_weights: Array  # (B, K) inversely as its variance; zero where they do not
    comparison: HeldOutComparison
    status: Array  # What the stages have found wrong so far.
    n_iter: Array
    is_shrunk: Array  # (B,) whether a prior has pulled the columns towards zero
    shape_gain: Array  # (B,) what the surface's shape has gained, as in the result
    curvature: Array

    @property
    def is_sound(self) -> Array:
        """Whether the fit is believed, and no stage has found it wrong."""
        return self.comparison.is_believed & (self.status == int(Status.CONVERGED))

    def improved(self, estimate: ChannelColumns) -> "OneWayFit":
        """Replace the estimate. What its error adds to the held-out error shrinks with it."""
        share = estimate.error_energy / (self.estimate.error_energy + ops.tiny(self.level))
        excess = ops.at_least(self.comparison.error - self.level, 0.0)
        error = self.comparison.error - excess * (1 - ops.at_most(share, 1.0))
        return self._replace(estimate=estimate, comparison=self.comparison._replace(error=error))
