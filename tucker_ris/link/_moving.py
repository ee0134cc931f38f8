"""Channels whose terminal moves: as a sum of paths with Doppler shifts, or from samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from .._checks import check_number
from ..backend import (
    Array,
    ArrayLike,
    ResultArray,
    check_array,
    check_finite,
    check_machine_memory,
    from_host,
    on_input_device,
    ops,
    to_numpy,
)
from ..tenalg import flatten, merge_batch, tree_map
from ._channels import Channels, Link, admit_links, arrays_of, by_link
from ._records import Batched
from ._times import host_times

_SPLINE_DEGREE = 3
_ROUNDING = 1e-9  # Of a walk's duration. A time that is outside it by less counts as its end.


class Course(NamedTuple):
    """One matrix over time, as a weighted sum of Q terms."""

    terms: Array  # (..., Q, rows, columns)
    doppler: Array | None = None  # (..., Q) in Hz if the terms are paths; None if they are samples.


def _spline_weights(sample_times: NDArray[Any], times: NDArray[Any]) -> NDArray[Any]:
    """Return the (K, Q) weights with which a cubic spline makes K values of Q samples."""
    from scipy.interpolate import BSpline, make_interp_spline
    from scipy.sparse.linalg import splu

    first, last = sample_times[[0, -1]]
    slack = _ROUNDING * (last - first)
    if times.min() < first - slack or times.max() > last + slack:
        raise ValueError(
            f"The walk was sampled from {first:.12g} to {last:.12g} s, so it has no channels at "
            f"{times.min() if times.min() < first - slack else times.max():.12g} s."
        )
    degree = min(_SPLINE_DEGREE, len(sample_times) - 1)
    knots = make_interp_spline(sample_times, sample_times, degree).t
    at_samples, wanted = (
        BSpline.design_matrix(t, knots, degree) for t in (sample_times, times.clip(first, last))
    )
    return np.asarray(splu(at_samples.T.tocsc()).solve(wanted.T.toarray()).T)


@dataclass(frozen=True, eq=False, repr=False)
class MovingChannels(Batched):
    """The channels of a terminal that moves: H stands still, while G and a direct path change.

    A channel model returns these if it is given a ``speed`` or a ``doppler``, and
    :meth:`from_samples` makes them of a walk of your own. Simulate them with ``times``, and score
    an estimate against :meth:`at_time`. Indexing selects among the leading axes.

    Attributes
    ----------
    start : Channels
        At time zero, or at the first sample.
    sample_times : array, or None for a channel model

    Examples
    --------
    >>> walk = tr.geometric_channels(speed=1.5, random_state=0)
    >>> times = np.linspace(0, 10e-3, 64)
    >>> capture = tr.simulate(walk, tr.design_protocol(), snr_db=20, times=times)
    >>> walk.at_time(times[-1])
    Channels(M=8, L=4, N=16, batch_shape=())
    """

    start: Channels
    # Of G_d, G_u, D_d and D_u. None is a matrix that stands still, or is not there.
    courses: tuple[Course | None, ...]
    sample_times: ResultArray | None = None

    _shared = ("sample_times",)
    _MOVING = ("G_d", "G_u", "D_d", "D_u")

    @classmethod
    @on_input_device
    def from_samples(
        cls,
        H_d: ArrayLike,
        G_d: ArrayLike,
        H_u: ArrayLike,
        G_u: ArrayLike,
        D_d: ArrayLike | None = None,
        D_u: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        *,
        times: ArrayLike,
    ) -> "MovingChannels":
        """Join samples of a walk, as from a ray tracer, by a cubic spline.

        Ten samples in a period of the largest Doppler shift keep its error under -55 dB.

        Parameters
        ----------
        H_d, H_u, frequencies
            As in :class:`Channels`.
        G_d, G_u : array, shape (..., samples, L, N)
        D_d, D_u : array, shape (..., samples, M, L), optional
        times : array, shape (samples,)
            In seconds. The walk has no channels before the first or after the last.
        """
        given = zip(cls._MOVING, (G_d, G_u, D_d, D_u), strict=True)
        samples = {k: check_array(k, x, min_ndim=3) for k, x in given if x is not None}
        for name, x in samples.items():
            host = host_times(times, x.shape[-3], f"samples of {name}")
            check_finite(name, ops.detach(x))
        if len(host) < 2 or not np.diff(host).all():
            raise ValueError("A walk needs at least two samples, and no two at the same time.")
        first = {name: x[..., 0, :, :] for name, x in samples.items()}
        start = Channels(H_d=H_d, H_u=H_u, **first, frequencies=frequencies)

        def course(x: Array) -> Course:
            terms = ops.cast(x, start.H_d.dtype)
            return Course(ops.broadcast_to(terms, (*start.batch_shape, *x.shape[-3:])))

        courses = tuple(course(samples[k]) if k in samples else None for k in cls._MOVING)
        return cls(start, courses, from_host(host, ops.to_double(ops.zeros((), start.H_d.real))))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, the subcarriers' included."""
        return self.start.batch_shape

    @property
    def link_shape(self) -> tuple[int, ...]:
        """The leading axes without the subcarriers': one entry for each link."""
        return self.start.link_shape

    @property
    def frequencies(self) -> ResultArray | None:
        """The subcarriers, in Hz."""
        return self.start.frequencies

    @property
    def has_direct(self) -> bool:
        """Whether either link has a direct path."""
        return self.start.has_direct

    def _over(self, times: NDArray[Any]) -> dict[str, Array]:
        """Return each matrix that moves at K times, as (..., K, rows, columns)."""
        like, found = self.start.H_d, {}
        for name, course in zip(self._MOVING, self.courses, strict=True):
            if course is None:
                continue
            shape = (*self.batch_shape, len(times), *course.terms.shape[-2:])
            check_machine_memory(f"{name} at {len(times)} times", 32 * math.prod(shape))
            if course.doppler is None:
                weights = from_host(_spline_weights(to_numpy(self.sample_times), times), like)
            else:
                cycles = from_host(times[:, None], course.doppler) * course.doppler[..., None, :]
                weights = tl.exp(2j * math.pi * cycles)
            terms = ops.cast(flatten(course.terms, 2), like.dtype)
            found[name] = (ops.cast(weights, like.dtype) @ terms).reshape(shape)
        return found

    @on_input_device
    def at_time(self, time: float) -> Channels:
        """Return the channels at one time, in seconds."""
        now = self._over(np.array([admit_time(time)]))
        return replace(self.start, **{name: x[..., 0, :, :] for name, x in now.items()})

    def __repr__(self) -> str:
        return f"Moving{self.start!r}"


def admit_time(time: Any) -> float:
    """Return one time in seconds, which may be an entry of any backend's array."""
    return check_number("time", time.item() if getattr(time, "ndim", 1) == 0 else time)


def start_of(channels: Channels | MovingChannels) -> Channels:
    return channels.start if isinstance(channels, MovingChannels) else channels


def links_in_blocks(
    channels: Channels | MovingChannels, times: Any, n_blocks: int
) -> tuple[Link, Link]:
    """Admit the downlink and the uplink for a simulator, with the axes (links, subcarriers).

    A matrix that moves has one more axis after those, for the blocks.
    """
    still = start_of(channels)
    links = admit_links(still)
    if isinstance(channels, MovingChannels):
        if times is None:
            raise ValueError(
                "These channels move, so give the time of each block, as in "
                f"times=np.linspace(0, 0.01, {n_blocks}); or take channels.at_time(0)."
            )
        over = channels._over(host_times(times, n_blocks))
        over = {name: merge_batch(name, x, still.batch_shape, 3) for name, x in over.items()}
        down, up = (
            Link(link.H, over[f"G_{s}"], over.get(f"D_{s}", link.D))
            for s, link in zip("du", links, strict=True)
        )
        links = down, up
    return by_link(links, still)


def stack_channels(draws: Sequence[Any]) -> Any:
    """Join ``Channels``, or ``MovingChannels``, of one kind along a new first axis."""
    if isinstance(draws[0], MovingChannels):
        courses = tree_map(lambda *x: tl.stack(list(x)), *(draw.courses for draw in draws))
        return replace(draws[0], start=stack_channels([x.start for x in draws]), courses=courses)
    arrays = [arrays_of(draw) for draw in draws]
    return replace(draws[0], **{name: tl.stack([x[name] for x in arrays]) for name in arrays[0]})
