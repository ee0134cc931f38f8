"""The call :func:`track`: check the request, run the filter on a frame, and report."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import tensorly as tl
from numpy.typing import NDArray

from ..._status import Status, Wording, failures_muted, warn_unconverged
from ...backend import (
    Array,
    ArrayLike,
    check_array,
    check_memory,
    from_host,
    on_input_device,
    ops,
    threads_for,
)
from ...inference import gravest
from ...likelihood import FAR_OVER_STATED
from ...link import (
    Capture,
    Link,
    Protocol,
    Variances,
    admit_channels,
    admit_signal,
    admit_times,
    admit_variances,
    host_times,
    rank_problems,
    signals_of,
)
from ...tenalg import choose, expand, map_chunks, merge_batch, split_batch, tree_map
from ..estimator import as_estimate
from ..problems import Solved, magnitude_of, without_lost_blocks
from ..receiver import receiver_for
from ..request import admit_valid_blocks, check_enough_blocks, refuse_invalid
from ..result import Estimate, link_errors
from . import held_H, verdict
from .dynamics import predict
from .frame import Frame
from .kalman import update
from .report import Outcome, as_solved
from .state import TrackState, components_of, first_state

_MATRICES = 16  # Of the covariance's size or the Jacobian's, that an update holds at once.


class _Followed(NamedTuple):
    """What differs between the problems of a batch."""

    received: Array
    links: tuple[Link, Link]  # Of the last estimate, in double precision. Only H is used.
    state: TrackState
    valid_blocks: Array | None
    noise_variance: Variances | None


def _frame(protocol: Protocol, times: NDArray[Any], problems: _Followed) -> Frame:
    """Filter the samples. A problem whose samples are invalid loses all of its blocks."""
    receiver, valid = receiver_for(protocol, single=False), problems.valid_blocks
    received = ops.to_double(without_lost_blocks(problems.received, valid))
    magnitude = magnitude_of(received)
    usable = ops.isfinite(magnitude) & ops.isfinite(1 / magnitude)
    received = tl.where(expand(usable, 4), received, 0.0)
    data, scale = receiver.filter(received, None, tl.where(usable, magnitude, 1.0))
    (B, K), gains = data.noise_energy.shape, receiver.code_gains[:, 0]
    used = ops.broadcast_to(usable[:, None], (B, K)) if valid is None else usable[:, None] & valid
    weights = ops.cast(used, scale.dtype)

    _, _, S_d, S_u = (ops.detach(x) for x in signals_of(protocol, received))
    H_d, H_u = (components_of(link)[0] for link in problems.links)
    direct = ops.ones((2, K, H_d.shape[-1] - protocol.n_ris), S_d)
    patterns = tl.concatenate([tl.stack([S_u, S_d]), direct], axis=-1)
    return Frame(
        slices=tl.moveaxis(data.slices, -1, 2) * expand(scale[:, None] / gains, 3),
        slice_noise=ops.broadcast_to(
            receiver.model.correlation.variance[:, 0, 0] / gains**2, (B, len(gains))
        ),
        spare_energy=data.noise_energy.sum(-1) * scale**2,
        n_spare=weights.sum(-1) * receiver.model.n_noise,
        weights=weights,
        H=tl.stack([H_u, receiver.heard(H_d)], axis=1),
        patterns=ops.broadcast_to(patterns, (B, *patterns.shape)),
        lags=ops.broadcast_to(from_host(times - times[-1], weights), (B, K)),
    )


def _follow(
    protocol: Protocol, times: NDArray[Any], problems: _Followed
) -> tuple[Solved, TrackState]:
    """Predict, correct, and judge by the rule of ``verdict.py``."""
    frame, N, stated = _frame(protocol, times, problems), protocol.n_ris, problems.noise_variance
    predicted, is_guess = predict(problems.state, float(times[0]), float(times[-1]), N)
    new = update(predicted, is_guess, frame)
    sums = held_H.regression_of(new.at, N)
    state = new.state._replace(H_regression=held_H.remembered(predicted.H_regression, sums))
    alone, with_earlier = (
        held_H.shown_error(x, frame.H[..., :N]) for x in (sums, state.H_regression)
    )
    shown, n_blocks = ops.at_least(alone, with_earlier), frame.weights.sum(-1)

    H = tl.stack([link.H for link in problems.links[::-1]], axis=1)
    accepted = (
        verdict.is_heard(new.at, n_blocks)
        & verdict.is_consistent(new.posterior, new.settled)
        & verdict.follows(predicted, state)
        & ~verdict.H_has_changed(shown, verdict.error_bars(state, H, state.H_error))
    )
    state, echo_noise = choose(
        accepted, (state, new.posterior.echo_noise), (predicted, predicted.echo_noise)
    )
    bars = verdict.error_bars(state, H, ops.at_least(state.H_error, shown))
    most_noise = math.inf if stated is None else FAR_OVER_STATED * stated[1] + new.noise_floor
    findings = {
        Status.INVALID_DATA: state.is_founded & (n_blocks == 0),
        Status.FAILED_ESTIMATE: ~state.is_founded,
        Status.LOST_TERMINAL: ~(accepted & verdict.is_determined(bars)),
        Status.NOISE_ABOVE_STATED: state.noise_variance > most_noise,
    }
    outcome = Outcome(state, echo_noise, bars, gravest(findings), new, frame.weights)
    receiver, single = receiver_for(protocol, single=False), ops.is_single(problems.received)
    return as_solved(receiver, problems.links, stated, outcome, single=single), state


def _admit_links(result: Estimate, protocol: Protocol, received: Array) -> tuple[Link, Link]:
    """Return the last estimate's links in double precision, if these blocks can continue it."""
    if result.channels.frequencies is not None:
        raise ValueError(
            "track follows one subcarrier, but this estimate is of a band. Estimate its "
            "subcarriers without frequencies, and track them as a batch."
        )
    if (batch := tuple(received.shape[:-4])) != result.batch_shape:
        raise ValueError(
            f"received has the leading axes {batch}, but the estimate has {result.batch_shape}. "
            "Give one frame for each of its problems."
        )
    if problems := rank_problems(protocol):
        raise ValueError(" ".join(problems))
    links = admit_channels(result.channels, protocol, "result.channels")
    in_double = ops.to_double(ops.zeros((), received))
    return tree_map(lambda x: ops.detach(check_array("result.channels", x, like=in_double)), links)


def _state_of(result: Estimate, links: tuple[Link, Link]) -> TrackState:
    """Return the state that an estimate carries, or start one."""

    def merged(x: Array) -> Any:
        return merge_batch("result", x, result.batch_shape, x.ndim - len(result.batch_shape))

    if result.tracking is not None:
        return tree_map(merged, result.tracking)
    if result.protocol is None and result.band_errors is None:
        raise ValueError(
            "This estimate is from a file that lacks its protocol, so its errors are not known. "
            "Estimate it again, or use dataclasses.replace(result, protocol=...)."
        )
    with failures_muted():
        errors = tree_map(lambda x: ops.to_double(merged(x)), link_errors(result))
    time = math.nan if result.times is None else float(result.times[-1])
    noise = tree_map(merged, result.noise_variance)
    return first_state(links, errors, noise, time, merged(result.converged))


def _check_order(state: TrackState, times: NDArray[Any]) -> None:
    if bool((state.time > float(times[0])).any()):
        latest = float(state.time[state.time > float(times[0])].max())
        raise ValueError(
            f"times must not run backwards, but this frame begins {latest - times[0]:.3g} s before "
            f"the estimate's last block, at {latest:.12g} s. Use one clock for all frames, and "
            "give each frame once, in order."
        )


@on_input_device
def track(
    result: Estimate,
    received: ArrayLike | Capture,
    protocol: Protocol | None = None,
    *,
    times: ArrayLike | None = None,
    noise_variance: Variances | None = None,
    valid_blocks: ArrayLike | None = None,
) -> Estimate:
    """Bring an estimate up to date from a few more blocks, while the terminal moves.

    H is held, and a Kalman filter follows G and any direct path. It learns how fast they change,
    so it needs no speed. Pass each result to the next call. The time and the memory that a frame
    takes do not grow with the frames before it.

    Parameters
    ----------
    result : Estimate
        From :func:`estimate`, on one subcarrier, or from the last call.
    received : array of shape (..., M, T, K, P), or Capture
        The new blocks, of any number. A :class:`Capture` also supplies all that follows.
    protocol : Protocol
        Of these blocks. Use new random patterns in each frame: the same few would leave most of G
        unseen for good.
    times : array, shape (K,)
        Of each block, in seconds, on one clock for the full training and all frames.
    noise_variance, valid_blocks : optional
        As in :func:`estimate`.

    Returns
    -------
    Estimate
        Its channels and error bar are for the last block. The status is ``LOST_TERMINAL``, with a
        :class:`ConvergenceWarning`, if the blocks do not follow from the last estimate, if H has
        changed, or if the error has grown too large: a full training is then due. A frame that does
        not fit is left out, so the next one may converge again. Motion undoes :func:`calibrate`.

    Raises
    ------
    ValueError
        For wrong shapes or times, or if a single problem is all zero or not finite. In a batch such
        a problem is flagged, and holds its prediction.

    See Also
    --------
    estimate, expected_nmse, MovingChannels

    Examples
    --------
    >>> walk = tr.rayleigh_channels(speed=1.5, random_state=0)
    >>> result = tr.estimate(tr.simulate(walk.at_time(0), tr.design_protocol(), 20, 0))
    >>> for frame in range(1, 6):
    ...     protocol = tr.design_protocol(n_blocks=8, patterns="random_phase", random_state=frame)
    ...     times = 2e-3 * frame + 60e-6 * np.arange(8)
    ...     capture = tr.simulate(walk, protocol, 20, frame, times=times)
    ...     result = tr.track(result, capture.received, protocol, times=times)
    >>> bool(tr.nmse(walk.at_time(times[-1]), result.channels)["cascade_d"] < 0.01)
    True
    """
    if not isinstance(result, Estimate):
        raise ValueError(f"result must be an Estimate, got {type(result).__name__}.")
    if isinstance(received, Capture):
        capture, received = received, received.received
        protocol = capture.protocol if protocol is None else protocol
        times = capture.times if times is None else times
        noise_variance = capture.noise_variance if noise_variance is None else noise_variance
        valid_blocks = capture.valid_blocks if valid_blocks is None else valid_blocks
    if protocol is None:
        raise ValueError("track needs a Capture, or the received samples and their protocol.")
    if times is None:
        raise ValueError("track needs the times of the blocks, in seconds.")
    samples = ops.detach(admit_signal("received", received, protocol, "MTKP"))
    seconds, batch = host_times(times, protocol.n_blocks), result.batch_shape
    links = _admit_links(result, protocol, samples)
    stated = None if noise_variance is None else admit_variances(noise_variance, batch, samples)
    valid = admit_valid_blocks(valid_blocks, (*batch, protocol.n_blocks), samples)
    if not batch:
        check_enough_blocks(valid, 1)

    n_states = 4 * (protocol.n_ris + protocol.n_bs * result.channels.has_direct)
    n_rows = max(n_states, 2 * protocol.n_bs * protocol.n_blocks)
    size = 16 * _MATRICES * protocol.n_ut * n_states * n_rows
    check_memory(f"Tracking with {protocol}", size, "Switch the elements in groups")
    state = _state_of(result, links)
    _check_order(state, seconds)
    problems = _Followed(
        merge_batch("received", samples, batch, 4),
        links,
        state,
        valid,
        tree_map(ops.detach, stated),
    )
    with threads_for(n_rows * n_states**2), ops.quiet():
        solved, state = split_batch(
            map_chunks(partial(_follow, protocol, seconds), problems, size), batch
        )
    if not batch and int(solved.status) == Status.INVALID_DATA:
        refuse_invalid(samples, valid)
    new = as_estimate(solved, protocol, "ml", valid, True, None)
    new = replace(new, times=admit_times(seconds, protocol.n_blocks, samples), tracking=state)
    warn_unconverged(new.status, " See the result's converged and reason.", Wording.CLOSED_LOOP)
    return new
