"""The front door of beamforming: check the request, design in chunks, and report."""

from dataclasses import replace
from typing import Any, NamedTuple

from .._checks import check_choice, check_count, check_flag
from .._results import failures
from .._status import Status, Wording, warn_unconverged
from ..backend import Array, ArrayLike, RandomState, generator, on_input_device, ops
from ..closed_loop import Estimate
from ..inference import gravest
from ..link import Channels, Link, LinkBudget, Variances, admit_links, admit_variances, by_link
from ..one_way import OneWayEstimate, PowerEstimate
from ..tenalg import merge_batch, split_batch, tree_map
from ._alphabet import admit_alphabet
from ._beams import Beams, admit_weights
from ._design import at_power, design
from ._objective import Cascade, sizes_of
from ._rates import admit_noise, operating_point, predict
from ._schemes import Antennas, DownlinkUsers, Eigenmodes, Scheme, UplinkUsers

_MOST_BITS = 16  # A finer grid is the same as none.
_DIAGONAL = "the uplink precoder is diagonal; calibrate, or --sounding, gives a better one"
_UNRESOLVED = (
    "the antennas' gains are unresolved, so the rates hold for a guessed split of the path loss; "
    "use a sounding, or state noise_variance in the capture"
)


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


def design_beams(
    links: tuple[Link | Cascade, Link | Cascade],
    snr: Variances,
    options: Options,
    weights: Array,
    seed: int,
    *,
    phases_known: bool = True,
    states: Any = None,
    frequencies: Array | None = None,
) -> Beams:
    """Design for unit power, in double precision, for links with axes (problems, subcarriers).

    ``snr`` is each direction's power over its noise variance.
    """
    schemes = _schemes(options.multiuser, phases_known, sizes_of(links[0])[-1])
    alphabet = admit_alphabet(options.bits, states, snr[0])
    groups = [(0, 2)] if options.surface == "shared" else [(0, 1), (1, 2)]
    found = [design(schemes[a:b], links[a:b], snr[a:b], alphabet, weights, seed) for a, b in groups]
    down, up = (x[:, 0] if frequencies is None else x for one in found for x in one.precoders)
    return Beams(
        found[0].ris,
        found[-1].ris,
        down,
        up,
        multiuser=options.multiuser,
        weights=weights if options.multiuser else None,
        status=gravest({Status.ITERATION_LIMIT: found[-1].status != 0}, found[0].status),
        n_iter=sum(x.n_iter for x in found),
        frequencies=frequencies,
    )


def _notes(result: Estimate | None, multiuser: bool) -> tuple[str, ...]:
    if result is None:
        return ()
    notes = [text for _, text in failures(result)]
    notes += [_DIAGONAL] * (not result.calibrated and not multiuser)
    return (*notes, *[_UNRESOLVED] * (not result.gains_resolved))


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
    states: ArrayLike | None = None,
) -> Beams:
    """Choose the surface's phases and both precoders for the highest :func:`achievable_rate`.

    The phases climb by L-BFGS from many random starts, of which the worse are dropped early.
    The result is the best local optimum found. A wideband link gets one setting of the surface
    for the whole band, and a precoder for each subcarrier, with the power shared among them.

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
    states : array, shape (Q,), optional
        The complex responses that an element can take, as measured. The surface takes only these.

    Returns
    -------
    Beams
        Those of an estimate that did not converge are flagged, with a
        :class:`ConvergenceWarning`.

    See Also
    --------
    achievable_rate, calibrate, beamform_one_way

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
        hint = " Use beamform_one_way." * isinstance(channels, OneWayEstimate | PowerEstimate)
        raise ValueError(
            f"beamform takes a Channels or an Estimate, got {type(channels).__name__}.{hint}"
        )
    batch, single = channels.link_shape, ops.is_single(channels.H_d)
    down, up = by_link(admit_links(channels), channels)
    noise_variance, power = operating_point(channels_or_estimate, noise_variance, power)
    noise = tree_map(ops.detach, admit_noise(noise_variance, batch, down.H))
    powers = tree_map(ops.detach, admit_variances(power, batch, down.H, "power"))
    given = ops.detach(admit_weights(weights, multiuser, down.G.shape[2], down.G))
    beams = design_beams(
        (down, up),
        (powers[0] / noise[0], powers[1] / noise[1]),
        options,
        merge_batch("weights", given, batch, 1),
        int(generator(random_state, "beams").integers(2**63)),
        phases_known=result is None or result.calibrated,
        states=states,
        frequencies=channels.frequencies,
    )
    arrays: dict[str, Any] = {
        "ris_downlink": ops.to_precision(beams.ris_downlink, single=single),
        "ris_uplink": ops.to_precision(beams.ris_uplink, single=single),
        "precoder_downlink": at_power(beams.precoder_downlink, powers[0], channels.H_d),
        "precoder_uplink": at_power(beams.precoder_uplink, powers[1], channels.H_d),
        "status": beams.status,
        "n_iter": beams.n_iter,
    }
    arrays = {name: split_batch(x, batch) for name, x in arrays.items()}
    if result is not None:
        arrays["status"] = gravest({Status.FAILED_ESTIMATE: ~result.converged}, arrays["status"])
    warn_unconverged(arrays["status"], " See the beams' converged and reason.", Wording.BEAMS)
    beams = replace(
        beams,
        **arrays,
        weights=ops.to_precision(given, single=single) if multiuser else None,
        gains_resolved=result is None or result.gains_resolved,
        notes=_notes(result, multiuser),
    )
    return replace(beams, prediction=predict(channels, beams, noise, powers))
