"""From a fit to what is reported of it: the user's gauge, channels for samples, and error bars."""

import math
from typing import NamedTuple

import tensorly as tl

from .._status import Status
from ..backend import Array, ops
from ..tenalg import choose, expand
from .channel.pattern_basis import PatternBasis, from_zero_pattern, never_switched, open_directions
from .channel.problem import ROUNDING, ChannelColumns, OneWayFit, OneWayModel
from .priors.angular import ENOUGH_SPARE
from .stages import OneWaySolution
from .terms.definitions import TERMS, SampleGrid, exponent_of, in_use
from .verdict.in_time import History
from .verdict.rule import blocks_needed, widening

_USUAL_MISFIT = 0.1  # Of the surface's part. Coupling leaves up to this on published surfaces.
_LEAST_SIGNAL = 0.1  # An estimate that is nearly all error still counts as this share of signal.


class LinkFields(NamedTuple):
    """The fields of ``OneWayEstimate`` that each link has, in physical units and double precision.

    They are a tuple so that chunks of a batch can be joined.
    """

    cascade: Array  # (B, F, R, S, N)
    direct: Array  # (B, F, R, S)
    status: Array
    held_out_error: Array
    misfit: Array
    nonlinear: Array
    noise_variance: Array
    expected_errors: Array
    antenna_errors: Array
    element_errors: Array
    shrinkage: Array
    has_direct: Array
    rank_one: Array
    has_block_delay: Array
    has_block_phase: Array
    has_block_gain: Array
    block_delay: Array
    block_phase: Array
    block_gain: Array
    valid_blocks: Array
    corrupt_blocks: Array
    block_misfit: Array
    slip_block: Array
    blocks_needed: Array
    mean_pattern: Array
    mean_power: Array
    measured_power: Array
    held_out_power: Array
    shape_gain: Array
    curvature: Array
    blind: Array
    n_iter: Array
    change_block: Array
    has_drift: Array
    drift: Array
    free_cascade: Array
    free_element_errors: Array
    states_misfit: Array


def mean_pattern(patterns: Array, design: PatternBasis) -> Array:
    """Return the (B, N) mean of the used patterns."""
    return (ops.cast(design.used, patterns.dtype) @ patterns) / design.n_used[:, None]


def _in_reported_gauge(model: OneWayModel, fit: OneWayFit, used: Array) -> tuple[Array, Array]:
    """Move each term's reference value into the channel. Return the values, and that factor."""
    values, factor = tl.copy(fit.values), ops.ones_like(fit.estimate.columns[:, 0])
    for at, term in in_use(fit.active):
        reference = term.reference(values[:, at], used)[:, None]
        values[:, at] = (values[:, at] - reference) * used
        factor = factor * tl.exp(reference * exponent_of(term, model.grid, factor))
    reported = [term.reported(values[:, at], model.grid) for at, term in enumerate(TERMS)]
    return tl.stack(reported, axis=1), factor


def _true_energy(energy: Array, error: Array, is_shrunk: Array) -> Array:
    """Return the truth's energy from an estimate's, which has its error on top unless shrunk."""
    unbiased = ops.at_least(energy - error, _LEAST_SIGNAL * energy)
    return tl.where(is_shrunk, energy + error, unbiased) + ops.tiny(energy)


class _Bars(NamedTuple):
    """The error bars, as in ``OneWayEstimate``."""

    expected_errors: Array
    antenna_errors: Array
    element_errors: Array
    shrinkage: Array


def _cascade_and_direct(energy: Array) -> Array:
    """Sum (B, N + 1, R S) energies over the elements, to (B, R S, 2)."""
    return tl.stack([energy[:, :-1].sum(1), energy[:, -1]], axis=-1)


def _error_bars(
    grid: SampleGrid, design: PatternBasis, fit: OneWayFit, channel: ChannelColumns, fixed: Array
) -> _Bars:
    """Turn the examples of a channel's error into bars. ``fixed`` elements were never switched."""
    by_column = ops.energy(grid.by_subcarrier(channel.errors)).mean(1)
    by_column = tl.where(expand(ops.isfinite(fit.level), 2), by_column, float("nan"))
    error = _cascade_and_direct(by_column)
    estimated = _cascade_and_direct(ops.energy(grid.by_subcarrier(channel.columns)))
    is_shrunk = tl.stack([fit.is_shrunk, ops.zeros_like(fit.is_shrunk)], axis=-1)
    truth = _true_energy(estimated.sum(1), error.sum(1), is_shrunk)

    # An element that was never switched cannot be told from a direct path, wherever their sum is
    # reported. So it is unknown, and taken to be as strong as the others.
    unknown = fixed.sum(-1) / ops.at_least(ops.cast((~fixed).sum(-1), error.dtype), 1.0)
    wider = widening(design, fit)
    widened = error * expand(wider, 2) + estimated[..., :1] * expand(unknown, 2)
    by_antenna = widened / _true_energy(estimated, error, is_shrunk[:, None])
    return _Bars(
        expected_errors=widened.sum(1) / truth,
        antenna_errors=by_antenna.reshape(-1, grid.R, grid.S, 2),
        element_errors=by_column[:, :-1].sum(-1) * wider[:, None],
        shrinkage=ops.at_most(truth[:, 0] / (estimated[..., 0].sum(1) + ops.tiny(truth)), 1.0),
    )


def _sure_noise(solution: OneWaySolution) -> Array:
    """Return the part of the residual's power that is surely noise. The rest was received.

    Where nothing shows the noise, that is what exceeds the usual misfit. With few spare blocks the
    residual also holds all that a prior cannot predict, so none of it is sure.
    """
    fit = solution.fit
    level = ops.where_finite(fit.level)
    surface = ops.at_least(ops.where_finite(fit.comparison.yardstick) - level, 0.0)
    is_residual = ~fit.is_shrunk | (solution.problem.design.n_spare >= ENOUGH_SPARE)
    presumed = ops.at_least(level - _USUAL_MISFIT * surface, 0.0) * is_residual
    shown = ops.at_most(ops.where_finite(fit.noise_alone), level)
    # A few repeats show the noise only roughly, so they count against that only beyond chance.
    is_misfit = solution.noise.is_exceeded(fit.level, fit.n_independent)
    return tl.where(is_misfit, shown, ops.at_least(shown, presumed))


def describe(
    model: OneWayModel,
    solution: OneWaySolution,
    history: History,
    measured_blocks: Array,
    scale: Array,
) -> LinkFields:
    """Describe the fit of samples that were divided by a (B,) scale, which is 0 if they are bad."""
    fit, alignment = solution.fit, solution.alignment
    design, grid = solution.problem.design, model.grid
    values, factor = _in_reported_gauge(model, fit, design.used)
    power_scale = ops.abs2(factor[:, 0])

    def reported(fit: OneWayFit) -> ChannelColumns:
        columns, errors = (
            model.as_channel(from_zero_pattern(fit.centre, x)) * factor[:, None, None]
            for x in (fit.estimate.columns[:, None], fit.estimate.errors)
        )
        return ChannelColumns(columns[:, 0], errors)

    channel = free = reported(fit)
    if model.surface_shape is not None:  # Its prior fills in a dead element from its neighbours.
        has_free = solution.free.determined & (design.n_spare >= ENOUGH_SPARE)
        free = choose(has_free, reported(solution.free), channel)
    fixed = never_switched(model.patterns, design.used) & (model.direct is not False)

    def power_of(samples: Array, known: Array) -> Array:
        power = ops.energy(model.as_channel(samples)) * power_scale[:, None] / grid.size
        return tl.where(known, power, float("nan"))

    measured, level = power_of(alignment.aligned, design.used), fit.level * power_scale
    mean_power = ops.where_finite(measured).sum(-1) / design.n_used
    noise_power = ops.at_most(
        _sure_noise(solution) * power_scale * model.noise_gain, (1 - _LEAST_SIGNAL) * mean_power
    )
    by_model = fit.determined & (fit.rank_one | fit.is_shrunk | (model.direct is False))
    held_out = power_of(alignment.aligned - fit.held_out, fit.held_out_weights > 0)
    bars = _error_bars(grid, design, fit, channel, fixed)

    usable, by_drift = scale > 0, history.drift_error
    unit = tl.where(usable, scale**2, math.nan)

    def physical(x: Array) -> Array:
        return x.reshape(len(scale), -1, *grid[:3]).swapaxes(1, 4) * expand(scale, 4)

    columns = physical(channel.columns)
    return LinkFields(
        cascade=columns[..., :-1],
        direct=columns[..., -1],
        status=tl.where(usable, history.status, int(Status.INVALID_DATA)),
        held_out_error=tl.where(usable, fit.comparison.ratio, math.nan),
        misfit=tl.where(usable, solution.noise.misfit(fit.level), math.nan),
        nonlinear=solution.noise.is_exceeded(fit.level, fit.n_independent),
        noise_variance=level * unit,
        expected_errors=tl.where(usable[:, None], bars.expected_errors + by_drift[:, None], 1.0),
        antenna_errors=tl.where(expand(usable, 3), bars.antenna_errors + expand(by_drift, 3), 1.0),
        element_errors=bars.element_errors * unit[:, None],
        shrinkage=bars.shrinkage,
        has_direct=fit.has_direct & usable,
        rank_one=fit.rank_one,
        **{f"has_{term.name}": fit.active[:, at] for at, term in enumerate(TERMS)},
        **{term.name: values[:, at] for at, term in enumerate(TERMS)},
        valid_blocks=design.used & measured_blocks,
        corrupt_blocks=measured_blocks & (history.disturbed | (history.used & ~design.used)),
        block_misfit=ops.where_finite(fit.block_levels / (fit.level[:, None] + ROUNDING)),
        slip_block=solution.slip_block,
        blocks_needed=blocks_needed(design, fit),
        mean_pattern=mean_pattern(model.patterns, design),
        mean_power=(mean_power - noise_power) * unit,
        measured_power=measured * unit[:, None],
        held_out_power=held_out * unit[:, None],
        shape_gain=fit.shape_gain,
        curvature=fit.curvature,
        blind=open_directions(solution.seen_by, fixed, by_model),
        n_iter=fit.n_iter,
        change_block=history.change_block,
        states_misfit=solution.states_misfit,
        has_drift=history.has_drift,
        drift=history.drift,
        free_cascade=physical(free.columns)[..., :-1],
        free_element_errors=ops.energy(free.errors[:, :, :-1]).mean(1) * unit[:, None],
    )
