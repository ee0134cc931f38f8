r"""One update of an iterated extended Kalman filter, with the evidence choosing its prior's width.

The antennas' states are coupled only by the blocks' phases, which a Schur complement removes. In
the eigenvectors of the information, whitened by the prior, the posterior and the evidence are
closed forms for any multiple of the prior's covariance.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ...backend import Array, from_host, ops
from ...tenalg import adjoint, expand, flatten, gram, iterate, squared_norm
from .frame import Frame, Linearised, fibres, first_phases, linearise, noise_samples
from .state import LEAST_ERROR, TrackState

# The multiples of the predicted covariance among which the evidence chooses. They reach far upwards
# for a terminal that sets off, and for the first frame, whose prediction is a guess.
WIDTHS = 2.0 ** np.r_[-4, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 4, 6, 8, 10, 14]
WIDTH_PRICE = 2.0  # Nats for each doubling or halving, so that chance seldom moves the width.
# A frame that asks for a narrower prior says nothing of the directions that it did not see. So it
# only lowers the push from then on, and the next frames will ask again: each gets this share.
NARROWING = 0.5
MOST_STEPS = 8  # Two to five serve a terminal that can be followed.
SETTLED = (
    0.02  # A step that changes the residuals by less than this share of the noise is the last.
)
# The noise levels of the last frame weigh as much as so many samples of the new one: for the base
# station and the terminal as a whole, and for each antenna beside the others.
LEVEL_MEMORY, ANTENNA_MEMORY = 4, 100
MOST_NOISE_RISE = 4  # A terminal's noise that seems to rise by more in one frame is a misfit.
_JITTER = 1e-12  # Over the diagonal. It keeps a covariance definite against rounding.


class Prior(NamedTuple):
    """A predicted state, with the noise that the frame shows at the base station."""

    mean: Array
    root: Array  # (B, L, 4R, 4R), whose Gram matrix is the covariance
    noise_variance: Array
    echo_noise: Array
    H_error: Array
    least_width: Array  # One, but zero while the covariance is a guess.


class Posterior(NamedTuple):
    mean: Array
    root: Array  # (B, L, 4R, 4R + K)
    phases: Array  # (B, K)
    echo_noise: Array
    width: Array  # (B,)
    misfit: Array  # (B,) what the frame and the prior disagree by, over what they should
    n_numbers: Array  # (B,) that the frame measures


def root_of(covariance: Array) -> Array:
    """Return Cholesky factors of (B, L, n, n) covariances, which may be singular."""
    diagonal = _JITTER * ops.diagonal(covariance).real + ops.tiny(covariance) ** 2
    definite = covariance + diagonal[..., None] * ops.eye(covariance.shape[-1], covariance)
    return ops.cholesky(definite.reshape(-1, *definite.shape[2:])).reshape(definite.shape)


class _Diagonalised(NamedTuple):
    """A linearised frame in the eigenvectors. ``y`` is its residual at the prior's mean."""

    values: Array  # (B, L, n)
    directions: Array  # (B, L, n, n) changes of the state, each of unit prior variance
    responses: Array  # (B, L, K, 2, M, n) of the residual to them
    y: Array  # (B, L, K, 2, M)
    score: Array  # (B, L, n)
    coupling: Array  # (B, L, n, K) between the directions and the phases
    phase_score: Array  # (B, K)
    phase_information: Array  # (B, K)


def _diagonalise(at: Linearised, prior: Prior, mean: Array) -> _Diagonalised:
    (B, L), n = mean.shape[:2], at.jacobian.shape[-1]
    jacobian = at.jacobian.reshape(B, L, -1, n)
    y = flatten(at.residual, 3)[..., None] + jacobian @ flatten(mean - prior.mean, 3)[..., None]
    whitened = jacobian @ prior.root
    values, vectors = ops.eigh(ops.where_finite(adjoint(whitened) @ whitened))
    responses = whitened @ vectors
    score = (adjoint(responses) @ y)[..., 0]
    responses, y = responses.reshape(at.jacobian.shape), y.reshape(at.residual.shape)
    coupling = (at.by_phase.conj()[..., None, :] @ responses[:, :, :, 1])[..., 0, :]
    return _Diagonalised(
        values=ops.at_least(values, 0.0),
        directions=prior.root @ vectors,
        responses=responses,
        y=y,
        score=score,
        coupling=adjoint(coupling),
        phase_score=ops.vecdot(at.by_phase, y[:, :, :, 1]).real.sum(1),
        phase_information=ops.energy(at.by_phase).sum(1),
    )


class _Solved(NamedTuple):
    """The posterior for each of W widths."""

    variances: Array  # (B, W, L, n) along the directions, given the phases
    phase_information: Array  # (B, W, K, K) with the state eliminated
    phase_step: Array  # (B, W, K)
    explained: Array  # (B, W) of the energy of y, less the prior's penalty
    evidence: Array  # (B, W) in nats


def _solve(frame: _Diagonalised, widths: Array) -> _Solved:
    B, K = frame.phase_score.shape
    scaled = 1 + expand(widths, 2) * frame.values[:, None]
    variances = expand(widths, 2) / scaled
    coupling, score = frame.coupling.reshape(B, 1, -1, K), frame.score.reshape(B, 1, -1, 1)
    weighted = adjoint(coupling * flatten(variances, 2)[..., None])
    own = frame.phase_information + 1 / math.pi**2  # No phase is more than half a turn off.
    information = own[:, None, :, None] * ops.eye(K, own) - (weighted @ coupling).real
    pull = frame.phase_score[:, None, :, None] - (weighted @ score).real
    step = ops.solve(information, pull)
    explained = flatten(variances * ops.abs2(frame.score)[:, None], 2).sum(-1)
    explained = explained + flatten(step * pull, 2).sum(-1)
    occam = flatten(tl.log(scaled), 2).sum(-1) + ops.logdet(information) / 2
    return _Solved(variances, information, step[..., 0], explained, explained - occam)


def _likeliest_width(frame: _Diagonalised) -> Array:
    widths = from_host(WIDTHS[None], frame.values)
    merit = _solve(frame, widths).evidence - WIDTH_PRICE * abs(tl.log(widths)) / math.log(2)
    return widths[0, tl.argmax(ops.where_finite(merit), axis=1)]


def _new_echo_noise(prior: Prior, now: Array, variance: Array, ratio: Array, count: Array) -> Array:
    """Return the terminal's noise, of which ``now`` is part of the downlink's ``variance``.

    ``count`` samples were left over, with ``ratio`` times that variance. All are (B, L).
    """
    seen = ops.at_least(now + variance * (ratio - 1), 0.0) / prior.echo_noise
    # Where other errors hide the terminal's noise, a sample says less about it.
    count = count * (now / variance) ** 2
    common = ((seen * count).sum(-1) + LEVEL_MEMORY) / (count.sum(-1) + LEVEL_MEMORY)
    rise = (seen * count + ANTENNA_MEMORY * common[:, None]) / (count + ANTENNA_MEMORY)
    return prior.echo_noise * ops.at_most(rise, MOST_NOISE_RISE)


def _posterior_root(frame: _Diagonalised, variances: Array, phase_information: Array) -> Array:
    """Return the errors of the state at known phases, beside those that the phases' errors add."""
    of_phases = ops.lower_inverse(ops.cholesky(2 * phase_information)).swapaxes(1, 2)
    added = variances[..., None] * (frame.coupling @ ops.to_complex(of_phases)[:, None])
    own = frame.directions * variances[:, :, None] ** 0.5
    return tl.concatenate([own, frame.directions @ added], axis=-1)


def _step(given: tuple[Frame, Prior], now: Posterior) -> tuple[Posterior, Array]:
    frame, prior = given
    at = linearise(frame, now.mean, now.phases, prior.noise_variance, now.echo_noise, prior.H_error)
    diagonal = _diagonalise(at, prior, now.mean)
    width = _likeliest_width(diagonal)
    solved = _solve(diagonal, ops.at_least(width, prior.least_width)[:, None])
    variances, phase_information, phase_step, explained, _ = (x[:, 0] for x in solved)
    turned = diagonal.coupling @ ops.to_complex(phase_step)[:, None, :, None]
    shift = variances[..., None] * (diagonal.score[..., None] - turned)
    left = diagonal.y - (diagonal.responses @ shift[:, :, None, None])[..., 0]
    left[:, :, :, 1] -= at.by_phase * phase_step[:, None, :, None]

    # A phase takes half a complex number from its block, and the state what it has fitted.
    n_blocks, (_, L, _, _, M) = frame.weights.sum(-1), left.shape
    n_numbers = n_blocks * (L * (2 * M - 1) - 0.5)
    fitted = (ops.abs2(diagonal.responses[:, :, :, 1]).sum(2).sum(2) * variances).sum(-1)
    n_left = ops.at_least((n_blocks * (M - 0.5 / L))[:, None] - fitted, 0.5)
    variance = n_blocks[:, None] / at.precision[..., 1].sum(-1)
    ratio = squared_norm(left[:, :, :, 1], 2) / n_left
    new = Posterior(
        mean=prior.mean + (diagonal.directions @ shift).reshape(prior.mean.shape),
        root=_posterior_root(diagonal, variances, phase_information),
        phases=now.phases + phase_step,
        echo_noise=_new_echo_noise(prior, now.echo_noise, variance, ratio, n_left),
        width=width,
        misfit=(squared_norm(diagonal.y, 4) - explained) / n_numbers,
        n_numbers=n_numbers,
    )
    return new, ~(squared_norm(at.residual - left, 4) > SETTLED * n_numbers)


def _prior(state: TrackState, is_guess: Array, frame: Frame) -> tuple[Prior, Array]:
    """Return the prediction with this frame's noise, and the least noise that counts."""
    a_power, b_power = (ops.abs2(x).mean(-1).mean(-1) for x in fibres(frame, state.mean))
    floor = LEAST_ERROR * (a_power * b_power / frame.slice_noise).mean(-1) + ops.tiny(a_power) ** 2
    last = ops.at_least(state.noise_variance, floor)
    energy, count = noise_samples(frame, state.mean)
    noise = ops.at_least((energy + LEVEL_MEMORY * last) / (count + LEVEL_MEMORY), floor)
    # Whatever changes the base station's noise by a large step may well change the terminal's too.
    ratio = (noise / last)[:, None]
    step = ratio / ops.at_most(ops.at_least(ratio, 1 / MOST_NOISE_RISE), MOST_NOISE_RISE)
    echo_noise = ops.at_least(state.echo_noise, LEAST_ERROR * b_power + ops.tiny(b_power)) * step
    least = ops.cast(~is_guess, noise.dtype)
    return Prior(
        state.mean, root_of(state.covariance), noise, echo_noise, state.H_error, least
    ), floor


class Updated(NamedTuple):
    state: TrackState
    posterior: Posterior
    at: Linearised  # The frame at the new state.
    settled: Array  # (B,) whether the steps ended before their limit
    n_iter: Array
    noise_floor: Array  # (B,) at the base station. Less noise than this is not resolved.


def update(state: TrackState, is_guess: Array, frame: Frame) -> Updated:
    """Correct a predicted state by the frame."""
    prior, floor = _prior(state, is_guess, frame)
    noise = prior.noise_variance
    phases = first_phases(frame, state.mean, noise, prior.echo_noise)
    root = ops.zeros((*prior.root.shape[:3], prior.root.shape[3] + phases.shape[1]), prior.root)
    unset = ops.zeros_like(noise)
    start = Posterior(state.mean, root, phases, prior.echo_noise, unset, unset, unset)
    found, settled, n_iter = iterate(
        _step, (frame, prior), start, like=noise, n_iter_max=MOST_STEPS
    )
    push = tl.where(found.width < prior.least_width, found.width**NARROWING, found.width)
    new = state._replace(
        mean=found.mean,
        covariance=gram(found.root),
        rate=state.rate * push ** (1 / 3),
        noise_variance=noise,
        echo_noise=(prior.echo_noise * found.echo_noise) ** 0.5,  # One frame's is rough.
    )
    at = linearise(frame, found.mean, found.phases, noise, found.echo_noise, prior.H_error)
    return Updated(new, found, at, settled, n_iter, floor)
