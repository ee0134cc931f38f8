"""From the filter's state to the arrays of an estimate."""

import math
from functools import partial
from typing import NamedTuple

import tensorly as tl

from ...backend import Array, ops
from ...likelihood import Terms
from ...link import Link, Variances
from ...tenalg import expand, squared_norm, tree_map
from ..error_energy import LinkErrors, as_carried
from ..motion import Movement
from ..problems import Solved, over_mean_block
from ..receiver import Receiver
from ..scales import Calibrated, NoiseLevels, choose_scales
from .kalman import Updated
from .state import TrackState, link_of
from .verdict import overall_bar


class Outcome(NamedTuple):
    """What a frame has led to."""

    state: TrackState  # The prediction, if the frame was rejected.
    echo_noise: Array  # (B, L) in this frame
    bars: LinkErrors
    status: Array
    update: Updated
    weights: Array  # (B, K) of its blocks


def _links(held: tuple[Link, Link], components: Array) -> tuple[Link, Link]:
    """Return the downlink and the uplink that have these (B, L, 2, R) components."""
    return link_of(held[0].H, components[:, :, 1]), link_of(held[1].H, components[:, :, 0])


def _scaled(
    receiver: Receiver, held: tuple[Link, Link], stated: Variances | None, outcome: Outcome
) -> Calibrated:
    """Give the state's channels the scales that a full training gives its own."""
    state, n_blocks, (down, up) = outcome.state, outcome.weights.sum(-1), held
    model = receiver.model_for(Terms(offset=down.D is not None), known_H=False)
    error = outcome.echo_noise * (model.J * n_blocks[:, None]) ** -0.5
    levels = NoiseLevels(state.noise_variance, outcome.echo_noise, error, exact=n_blocks == 0)
    theta = receiver.to_parameters(model, _links(held, state.mean[:, :, 0]))
    scale = ops.ones_like(n_blocks)
    return choose_scales(receiver, model, theta, levels, scale, stated, (down.H, up.H))


def _lines(held: tuple[Link, Link], state: TrackState, scaled: Calibrated) -> tuple[Array, Array]:
    """Return the spectral lines of ``channel + velocity sin(rate t) / rate``, as a fit has them."""

    def side_by_side(links: tuple[Link, Link]) -> Array:
        both = []
        for (H, G, D), gain in zip(links, scaled.gains, strict=True):
            direct = ops.zeros((*G.shape[:2], H.shape[1]), G) if D is None else D.swapaxes(1, 2)
            both.append(tl.concatenate([G, direct], axis=-1) * gain)
        return tl.stack(both, axis=1)

    channel, velocity = (side_by_side(_links(held, state.mean[:, :, i])) for i in range(2))
    swing = velocity / expand(2j * (state.rate + (state.rate == 0)), 3)
    shift = state.rate / (2 * math.pi)
    doppler = tl.stack([-shift, ops.zeros_like(shift), shift], axis=-1)
    return doppler, ops.where_finite(tl.stack([-swing, channel, swing], axis=2))


def _from_first_block(phases: Array, weights: Array) -> Array:
    first = (weights > 0) & (tl.cumsum(weights, 1) == 1)
    turn = tl.exp(1j * (phases - (phases * first).sum(-1)[:, None]))
    return ops.where_finite(ops.angle(turn)) * weights


def as_solved(
    receiver: Receiver,
    held: tuple[Link, Link],
    stated: Variances | None,
    outcome: Outcome,
    *,
    single: bool,
) -> Solved:
    """``held`` are the last estimate's links, whose H stays."""
    scaled, update = _scaled(receiver, held, stated, outcome), outcome.update
    rounded = partial(tree_map, partial(ops.to_precision, single=single))
    up, down = (tree_map(lambda x, side=side: x[:, side], outcome.bars) for side in range(2))
    doppler, amplitudes = _lines(held, outcome.state, scaled)
    direct = scaled.links[0].D
    assert direct is not None  # It is of zeros where there is none.
    always = ops.ones_like(update.settled)
    return Solved(
        links=rounded(scaled.links),
        status=outcome.status,
        n_iter=update.n_iter,
        n_starts=ops.ones_like(update.n_iter),
        misfit=rounded(update.posterior.misfit),
        noise_variance=scaled.noise_variance,
        snr_db=rounded(scaled.snr_db),
        gain_error_db=rounded(scaled.gain_error_db),
        has_direct=squared_norm(direct, 2) > 0,
        has_block_phase=always,
        block_phase=rounded(_from_first_block(update.posterior.phases, outcome.weights)),
        corrupt_blocks=ops.zeros(outcome.weights.shape, always),
        echo_power=scaled.echo_power,
        error_bar=rounded(overall_bar(outcome.bars)),
        block_misfit=rounded(over_mean_block(squared_norm(update.at.residual, 2).sum(1))),
        movement=Movement(always, *rounded((doppler, amplitudes, as_carried((down, up))))),
    )
