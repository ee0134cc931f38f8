"""The front door of beamforming: check the request, design in chunks, and report."""

from dataclasses import replace
from typing import Any, NamedTuple

import tensorly as tl

from .._checks import check_choice, check_count, check_flag
from .._status import Status, warn_unconverged
from ..backend import (
    Array,
    RandomState,
    check_memory,
    generator,
    on_input_device,
    ops,
    threads_for,
)
from ..estimation import Estimate
from ..link import Channels, Link, LinkBudget, Variances, admit_links, admit_variances
from ..tenalg import expand, map_chunks, merge_batch, peak, split_batch, tree_map
from ._beams import BEAM_LAYOUTS, Beams, admit_weights, describe
from ._objective import Cascade, Objective, Problems, cascade_of, sizes_of
from ._rates import admit_noise, operating_point
from ._schemes import Antennas, DownlinkUsers, Eigenmodes, Scheme, UplinkUsers
from ._search import MOST_STARTS, best_on_grid, best_phases

_MOST_BITS = 16  # A finer grid is the same as none.
# The amplitude of a path over the noise's. A stronger link is designed as if it had this, 100 dB:
# the best beams no longer change there, and beyond it rounding error would count as streams.
_STRONGEST = 1e5


class Options(NamedTuple):
    surface: str = "separate"
    bits: int | None = None
    multiuser: bool = False


def admit_beam_options(
    surface: str = "separate", bits: int | None = None, multiuser: bool = False
) -> Options:
    if bits is not None and check_count("bits", bits) > _MOST_BITS:
        raise ValueError(f"bits must be at most {_MOST_BITS}, or None for any phase; got {bits}.")
    check_choice("surface", surface, ("separate", "shared"))
    return Options(surface, bits and int(bits), check_flag("multiuser", multiuser))


def _schemes(multiuser: bool, phases_known: bool, L: int) -> tuple[Scheme, Scheme]:
    if multiuser:
        return DownlinkUsers(L), UplinkUsers(L)
    return Eigenmodes(downlink=True), Eigenmodes(downlink=False) if phases_known else Antennas(L)


def _design(
    options: Options, schemes: tuple[Scheme, Scheme], seed: int, problems: Problems
) -> tuple[Array, ...]:
    """Return both surfaces, both precoders of unit power, the flags and the iterations."""
    surfaces, precoders, converged, n_iter = [], [], True, 0
    for ends in [(0, 1)] if options.surface == "shared" else [(0,), (1,)]:
        part = problems._replace(cascades=tuple(problems.cascades[end] for end in ends))
        objective = Objective([schemes[end] for end in ends], part.cascades[0].elements.shape[1])
        optimum = best_phases(objective, part, seed)
        if options.bits:
            optimum = best_on_grid(objective, part, optimum, options.bits, seed)
        s, free = objective.split(optimum.x)
        for scheme, cascade, z in zip(objective.schemes, part.cascades, free, strict=True):
            surfaces.append(s[:, 0])
            precoders.append(scheme.precoder(cascade.through(s), z)[:, 0])
        converged, n_iter = optimum.converged & converged, optimum.n_iter + n_iter
    return *surfaces, *precoders, converged, n_iter


def _over_noise(link: Link | Cascade, snr: Array) -> Cascade:
    """Scale a channel to unit noise and power; ``snr`` is the power over the noise variance."""
    cascade = cascade_of(link)
    strongest = ops.at_least(peak(cascade.elements, 3), peak(cascade.direct, 2))
    gain = ops.at_most(snr**0.5, _STRONGEST / abs(strongest))
    return Cascade(cascade.elements * expand(gain, 3), cascade.direct * expand(gain, 2))


def design_beams(
    links: tuple[Link | Cascade, Link | Cascade],
    snr: Variances,
    options: Options,
    weights: Array,
    seed: int,
    *,
    phases_known: bool = True,
) -> Beams:
    """Design for unit power, in double precision, for problems with one batch axis.

    ``snr`` is each direction's power over its noise variance.
    """
    B, N, M, L = sizes_of(links[0])
    size = 16 * (6 * N * M * L + MOST_STARTS * (25 * (N + L) + 12 * M * L + 8 * L * L))
    check_memory(
        f"Beamforming with M = {M}, L = {L} and N = {N}", size, "Use fewer users or elements"
    )
    schemes = _schemes(options.multiuser, phases_known, L)

    def design(part: tuple[Any, Variances, Array]) -> tuple[Array, ...]:
        links, snr, weights = part
        return _design(
            options, schemes, seed, Problems(tuple(map(_over_noise, links, snr)), weights)
        )

    with ops.quiet(), threads_for(N * M * L):
        problems = links, snr, ops.broadcast_to(weights, (B, L))[:, None]
        *arrays, converged, n_iter = map_chunks(design, problems, size)
    status = ops.to_index(~converged) * int(Status.ITERATION_LIMIT)
    fields = dict(zip(BEAM_LAYOUTS, arrays, strict=True))
    shown = weights if options.multiuser else None
    return Beams(**fields, multiuser=options.multiuser, weights=shown, status=status, n_iter=n_iter)


@on_input_device
def beamform(
    channels_or_estimate: Channels | Estimate,
    noise_variance: Variances | LinkBudget | None = None,
    power: Any = None,
    surface: str = "separate",
    bits: int | None = None,
    multiuser: bool = False,
    weights: Any = None,
    random_state: RandomState = 0,
) -> Beams:
    """Choose the surface's phases and both precoders for the highest :func:`achievable_rate`.

    The phases climb by L-BFGS from many random starts, of which the worse are dropped early.
    The result is the best local optimum found.

    Parameters
    ----------
    channels_or_estimate : Channels or Estimate
        An estimate leaves a phase for each terminal antenna open until :func:`calibrate` removes
        it. Its uplink precoder is then diagonal, which is the best without those phases.
    noise_variance : (downlink, uplink) pair of floats or arrays of shape (...), or LinkBudget
        The noise at each receiving antenna. By default that which the estimate measured.
    power : (downlink, uplink) pair, optional
        The total power of each transmission. By default it goes with the noise: the budget's
        for a budget, that of the training for the estimate's noise, and one for a pair of
        numbers.
    surface : {"separate", "shared"}
        Whether each direction has its own phases, or one setting maximises the sum of both rates.
    bits : int, optional
        Keep to the ``2**bits`` phases that are multiples of ``360 / 2**bits`` degrees.
    multiuser : bool
        Whether each row of G is a single-antenna user. On the uplink each may use up to
        ``1 / L`` of the power, and the base station has a linear MMSE receiver.
    weights : array, shape (..., L), optional
        Of the users' rates, in both directions. By default ones.
    random_state : int or numpy generator, optional
        For the starts.

    Returns
    -------
    Beams
        Those of an estimate that did not converge are flagged, with a
        :class:`ConvergenceWarning`.

    Examples
    --------
    >>> channels = tr.rayleigh_channels(random_state=0)
    >>> beams = tr.beamform(channels, noise_variance=(16, 16), bits=2)
    >>> bool(beams.converged), np.allclose(beams.ris_downlink**4, 1)
    (True, True)
    """
    options = admit_beam_options(surface, bits, multiuser)
    result = channels_or_estimate if isinstance(channels_or_estimate, Estimate) else None
    channels = channels_or_estimate if result is None else result.channels
    if not isinstance(channels, Channels):
        raise ValueError(
            f"beamform takes a Channels or an Estimate, got {type(channels).__name__}."
        )
    batch, single = channels.batch_shape, ops.is_single(channels.H_d)
    down, up = admit_links(channels)
    noise_variance, power = operating_point(channels_or_estimate, noise_variance, power)
    noise = tree_map(ops.detach, admit_noise(noise_variance, batch, down.H))
    powers = tree_map(ops.detach, admit_variances(power, batch, down.H, "power"))
    given = ops.detach(admit_weights(weights, multiuser, down.G.shape[1], down.G))
    beams = design_beams(
        (down, up),
        (powers[0] / noise[0], powers[1] / noise[1]),
        options,
        merge_batch("weights", given, batch, 1),
        int(generator(random_state, "beams").integers(2**63)),
        phases_known=result is None or result.calibrated,
    )
    # A little under the full power, so that rounding cannot take a precoder over it.
    amplitudes = [expand(x**0.5, 2) * (1 - 8 * ops.eps(channels.H_d)) for x in powers]
    arrays = {
        name: split_batch(ops.to_precision(getattr(beams, name) * gain, single=single), batch)
        for name, gain in zip(BEAM_LAYOUTS, (1, 1, *amplitudes), strict=True)
    }
    status, n_iter = split_batch((beams.status, beams.n_iter), batch)
    if result is not None:
        status = tl.where(result.converged, status, int(Status.FAILED_ESTIMATE))
    warn_unconverged(status, " See the beams' converged and reason.", describe)
    return replace(
        beams,
        **arrays,
        weights=ops.to_precision(given, single=single) if multiuser else None,
        status=status,
        n_iter=n_iter,
        gains_resolved=result is None or result.gains_resolved,
    )
