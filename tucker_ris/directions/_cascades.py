"""What the search for paths needs of an estimate, whatever its kind."""

import math
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .._checks import check_choice
from .._status import Status
from ..backend import Array, from_host, ops, to_numpy
from ..closed_loop import Estimate, link_errors
from ..fdd import FddEstimate
from ..link import DIRECTIONS, Channels
from ..one_way import OneWayEstimate, PowerEstimate, admit_surface_shape

Source = Channels | Estimate | FddEstimate | OneWayEstimate | PowerEstimate


class SeenCascade(NamedTuple):
    """One direction's cascade, for B links."""

    values: Array  # (B, F, antenna pairs, N)
    batch: tuple[int, ...]
    status: Array  # (B,) as the paths report it
    # (B,) The share of the power that the fit's error puts into one direction, if the fit itself
    # prefers few directions. Any other fit's error is spread, and shows in what the paths leave.
    error_share: Array
    frequencies: Array | None = None
    knows_time_zero: bool = True
    has_mirror: bool = False


def _seen(cascade: Array, batch: tuple[int, ...], frequencies: object) -> SeenCascade:
    """Describe a cascade that is taken to be right."""
    B, N = math.prod(batch), cascade.shape[-1]
    band = frequencies if isinstance(frequencies, type(cascade)) else None
    values = ops.to_complex(ops.detach(cascade)).reshape(B, 1 if band is None else len(band), -1, N)
    zero = ops.to_double(ops.zeros((B,), values.real))
    return SeenCascade(values, batch, ops.to_index(zero), zero, band)


def _failed(converged: Array) -> Array:
    return ops.to_index(~converged.reshape(-1)) * int(Status.FAILED_ESTIMATE)


def _in_one_direction(error: Array, count: Array | int) -> Array:
    """Spread a relative error over so many independent measurements."""
    return ops.where_finite(ops.to_double(error).reshape(-1)) / count


def _n_blocks(fit: Estimate | OneWayEstimate | PowerEstimate) -> Array:
    return ops.at_least(fit.valid_blocks.sum(-1).reshape(-1), 1)


def _of_closed_loop(result: Estimate, end: int) -> SeenCascade:
    seen = _of_channels(result.channels, end)
    seen = seen._replace(status=_failed(result.converged), knows_time_zero=result.calibrated)
    if result.surface_shape is None or result.band_errors is None:
        return seen
    error = link_errors(result, None)[end].cascade
    count = ops.at_most(_n_blocks(result) / 2, seen.values.shape[-1])  # Each direction has half.
    return seen._replace(error_share=_in_one_direction(error, count))


def _of_channels(channels: Channels, end: int) -> SeenCascade:
    cascade = channels.cascade_u if end else channels.cascade_d
    return _seen(cascade, channels.link_shape, channels.frequencies)


def _of_fdd(result: FddEstimate, end: int) -> SeenCascade:
    cascade = result.cascade_u if end else result.cascade_d
    seen = _seen(cascade, result.batch_shape, result.frequencies)
    if result.expected_errors is None:
        return seen
    error = result.expected_errors[..., end]
    if result.converged is not None:
        share = _in_one_direction(error, cascade.shape[-1])
        return seen._replace(status=_failed(result.converged), error_share=share)
    # Matching pursuit returns a few directions for any data, and has no error bar.
    is_unchecked = ~ops.isfinite(error).reshape(-1) & (result.channels is not None)
    return seen._replace(status=ops.to_index(is_unchecked) * int(Status.UNVERIFIABLE))


def _of_samples(fit: OneWayEstimate) -> SeenCascade:
    seen = _seen(fit.cascade, fit.batch_shape, fit.frequencies)
    seen = seen._replace(status=_failed(fit.converged))
    if fit.surface_shape is None:
        return seen
    count = ops.at_most(_n_blocks(fit), seen.values.shape[-1])
    return seen._replace(error_share=_in_one_direction(fit.expected_errors[..., 0], count))


def _of_powers(fit: PowerEstimate) -> SeenCascade:
    seen = _seen(fit.cascade, fit.batch_shape, None)
    seen = seen._replace(status=_failed(fit.converged), has_mirror=not fit.knows_phases)
    if fit.surface_shape is None:
        return seen
    error = fit.held_out_error / ops.at_least(1 - fit.held_out_error, ops.eps(fit.held_out_error))
    # A reading is one real number, and so half of a complex sample.
    return seen._replace(error_share=_in_one_direction(error, _n_blocks(fit) / 2))


def _by_lines(
    fit: OneWayEstimate | PowerEstimate, seen: SeenCascade, shape: tuple[int, int]
) -> tuple[SeenCascade, tuple[int, int]]:
    """Treat a surface that was switched by whole columns, or by rows, as one line of elements."""
    groups, numbers = to_numpy(fit.groups).reshape(shape), np.arange(len(fit.groups)).reshape(shape)
    for firsts in (numbers[:1], numbers[:, :1]):
        if firsts.size < numbers.size and (groups == firsts).all():
            values = seen.values[..., from_host(firsts.ravel(), seen.values)]
            status = tl.where(fit.determines_groups.reshape(-1), 0, seen.status)
            return seen._replace(values=values, status=status), (len(firsts), firsts.shape[1])
    return seen, shape


def read_cascade(
    estimate: Source, surface_shape: object, link: str
) -> tuple[SeenCascade, tuple[int, int]]:
    """Return an estimate's cascade, and the shape of the elements that it tells apart."""
    end = int(check_choice("link", link, DIRECTIONS) == "uplink")
    if isinstance(estimate, Estimate):
        seen = _of_closed_loop(estimate, end)
    elif isinstance(estimate, Channels):
        seen = _of_channels(estimate, end)
    elif isinstance(estimate, FddEstimate):
        seen = _of_fdd(estimate, end)
    elif isinstance(estimate, OneWayEstimate):
        seen = _of_samples(estimate)
    elif isinstance(estimate, PowerEstimate):
        seen = _of_powers(estimate)
    else:
        raise ValueError(
            "find_paths takes an estimate of any kind, or a Channels; got "
            f"{type(estimate).__name__}. Estimate a capture first."
        )
    fitted_with = getattr(estimate, "surface_shape", None)
    given = fitted_with if surface_shape is None else surface_shape
    if (shape := admit_surface_shape(given, seen.values.shape[-1])) is None:
        raise ValueError("This estimate does not hold the surface's shape. Give surface_shape.")
    if fitted_with is not None and tuple(fitted_with) != shape:
        raise ValueError(f"surface_shape is {shape}, but the estimate was made for {fitted_with}.")
    if isinstance(estimate, OneWayEstimate | PowerEstimate):
        return _by_lines(estimate, seen, shape)
    return seen, shape
