"""The front door of estimation: check the request, solve it in chunks, and report."""

import math
from dataclasses import replace

from .._checks import check_flag
from .._results import progress_bar
from .._status import Status, Wording, warn_unconverged
from ..backend import (
    Array,
    ArrayLike,
    RandomState,
    check_memory,
    generator,
    on_input_device,
    ops,
    threads_for,
    to_numpy,
)
from ..inference import Band
from ..likelihood import Search
from ..link import (
    Capture,
    Channels,
    OneWayCapture,
    Protocol,
    Variances,
    admit_frequencies,
    admit_signal,
    admit_times,
    admit_variances,
    channels_from,
    host_times,
    pilot_power,
)
from ..one_way import admit_surface_shape
from ..tenalg import map_in_threads, merge_batch, split_batch, tree_map
from .band import band_bytes
from .problems import Problems, Request, Solved
from .request import (
    KnownH,
    admit_guess,
    admit_known_H,
    admit_motion,
    admit_options,
    admit_request,
    admit_short,
    admit_valid_blocks,
    check_enough_blocks,
    refuse_invalid,
)
from .result import Estimate
from .routes import MAXIMUM_LIKELIHOOD, SHORT_TRAINING, choose_route
from .short_training import short_halves


def as_estimate(
    solved: Solved,
    protocol: Protocol,
    method: str,
    valid: Array | None,
    known_H: bool,
    frequencies: Array | None,
) -> Estimate:
    found = solved._asdict()
    links, movement = found.pop("links"), found.pop("movement")
    if movement is not None and bool(movement.has_motion.any()):
        names = ("has_motion", "doppler", "path_amplitudes", "band_errors")
        found |= dict(zip(names, movement, strict=True))
    if not bool(solved.has_direct.any()):
        links = [link._replace(D=None) for link in links]
    used = ~solved.corrupt_blocks
    used = used if valid is None else used & valid.reshape(used.shape)
    converged = solved.status == 0
    return Estimate(
        channels_from(links[0], links[1], frequencies),
        converged,
        method=method,
        valid_blocks=used,
        has_known_H=known_H,
        pilot_power=ops.zeros(converged.shape, solved.echo_power)
        + pilot_power(ops.detach(protocol.pilots)),
        capture_shape=(protocol.n_bs, protocol.n_slots, protocol.n_blocks, protocol.n_codes),
        protocol=protocol,
        **found,
    )


@on_input_device
def estimate(
    received: ArrayLike | Capture,
    protocol: Protocol | None = None,
    method: str = "ml",
    noise_variance: Variances | None = None,
    random_state: RandomState = 0,
    *,
    init: str | Channels | Estimate = "auto",
    n_iter_max: int | None = None,
    n_restarts: int | None = None,
    tol: float | None = None,
    stopping: str = "relative",
    direct: bool | str = "auto",
    block_phase: bool | str = "auto",
    valid_blocks: ArrayLike | None = None,
    known_H: KnownH = None,
    progress: bool = False,
    frequencies: ArrayLike | None = None,
    surface_shape: tuple[int, int] | None = None,
    times: ArrayLike | None = None,
    motion: bool | str = "auto",
) -> Estimate:
    r"""Estimate the channels of both directions from the closed-loop signal.

    After the matched filters, every slice of the data has rank one:

    .. math:: \mathcal{Q}_{::kl} = e^{j \phi_k} a (b + v)^T + W,

    .. math:: a = D_u[:, l] + H_u (S_u[k] \circ G_u[l]), \quad
       b = D_d[:, l] + H_d (S_d[k] \circ G_d[l]),

    where :math:`v` is the terminal's noise, forwarded, and :math:`W` the base station's.
    Each fit is judged against the noise level. Problems that fail are restarted, and those that
    still fail are flagged in the result, with a :class:`ConvergenceWarning`.

    Parameters
    ----------
    received : array of shape (..., M, T, K, P), or Capture
        Leading axes are independent problems, solved in chunks that fit the memory budget.
        A :class:`Capture` also supplies the protocol, the noise variances, the lost blocks, the
        frequencies and the times, unless you give them.
    protocol : Protocol
    method : {"ml", "tals"}
        ``"ml"`` is maximum likelihood for the model above. ``"tals"`` is the paper's
        Algorithm 1: least squares with an unstructured G, then its Khatri-Rao factorisation.
        It assumes an ideal link.
    noise_variance : (downlink, uplink) pair of floats or arrays of shape (...), optional
        For each received sample. The downlink's resolves the gain of each terminal antenna.
        If the data show over four times the stated uplink variance, the fit is flagged.
    random_state : int or numpy generator, optional
        For the starts. Fixed by default, so that the same data give the same estimate.
    init : "auto", "random", Channels or Estimate
        ``"auto"`` is a spectral start. Channels, or an earlier estimate, are tried first.
        The paper's algorithm to the letter is ``method="tals", init="random", n_restarts=0,
        stopping="absolute"``.
    n_iter_max : int, optional
        For each start: by default 100 for ``"ml"``, and 200 for ``"tals"``.
    n_restarts : int, optional
        The most for each model: by default 15 for ``"ml"``, and 2 for ``"tals"`` or above 800
        parameters. The search ends earlier, as soon as a fit is believed or three starts agree.
    tol, stopping : optional
        For ``"tals"``, as in :func:`~tucker_ris.decomposition.tals`. ``tol`` is 1e-4 by
        default, or the paper's 1e-6 with ``stopping="absolute"``.
    direct, block_phase : "auto", True or False
        Whether the model has the direct paths :math:`D`, and the phases :math:`\phi_k`. With
        ``"auto"`` each enters only if a likelihood-ratio test asks for it; the result says which.
    valid_blocks : bool array, shape (..., K), optional
        False for each block that was lost. Its samples may be NaN.
    known_H : (H_d, H_u) pair, Channels or Estimate, optional
        Each column up to a scale. Only G and D are then estimated, from far fewer blocks.
    progress : bool
        Whether to show a progress bar once the work has taken two seconds.
    frequencies : array, shape (F,), optional
        In Hz, in any order. The last leading axis is then the subcarriers of one link, which are
        fitted together under delay profiles that are learned from the data. They share their
        noise variances, lost blocks, block phases and verdict. This does not go with
        ``method="tals"``, ``known_H``, or channels as ``init``.
    surface_shape : (rows, columns), optional
        Of a surface whose elements are numbered row by row. With anchored patterns and fewer than
        about 2N blocks, each direction is then fitted and judged as by :func:`estimate_one_way`,
        under an angular spectrum that is learned from the data. That does not go with
        ``frequencies``, ``method="tals"``, ``known_H`` or ``init``. With other patterns the shape
        changes nothing.
    times : array, shape (K,), optional
        Of each block, in seconds. By default the blocks are evenly spaced, in the order given.
    motion : "auto", True or False
        Whether G and D may change during the capture. With ``"auto"`` they do only if the data
        ask for it. Either way the channels and their error bar are those of the last block, and
        :meth:`Estimate.at_time` gives them at other times. Motion that is not fitted is flagged:
        with ``False``, and with ``method="tals"``, ``frequencies`` or short training, which cannot
        fit it. See :doc:`/motion`.

    Returns
    -------
    Estimate

    Raises
    ------
    IdentifiabilityError
        If the protocol cannot identify the channels.
    MemoryBudgetError
        If one problem does not fit the memory budget.
    ValueError
        For wrong shapes or times, or if a single problem is all zero or not finite. In a batch
        such a problem is flagged, and the others are solved.

    See Also
    --------
    expected_nmse, calibrate, beamform, estimate_one_way, Status

    Examples
    --------
    >>> protocol, channels = tr.design_protocol(), tr.rayleigh_channels(random_state=0)
    >>> capture = tr.simulate(channels, protocol, snr_db=20, random_state=0)
    >>> result = tr.estimate(capture)
    >>> result.reason
    'the fit is as good as the noise allows'
    >>> bool(tr.nmse(channels, result.channels)["cascade_u"] < 1e-4)
    True
    """
    if isinstance(received, Capture):
        capture, received = received, received.received
        protocol = capture.protocol if protocol is None else protocol
        noise_variance = capture.noise_variance if noise_variance is None else noise_variance
        valid_blocks = capture.valid_blocks if valid_blocks is None else valid_blocks
        frequencies = capture.frequencies if frequencies is None else frequencies
        times = capture.times if times is None else times
    if isinstance(received, OneWayCapture):
        raise ValueError("This capture is one-way, so it is for estimate_one_way.")
    if protocol is None:
        raise ValueError("estimate needs a Capture, or the received samples and their protocol.")
    received = ops.detach(admit_signal("received", received, protocol, "MTKP"))
    rule, required, optional = admit_options(
        method, init, n_iter_max, n_restarts, tol, stopping, direct, block_phase
    )
    seconds = None if times is None else host_times(times, protocol.n_blocks)
    moves = admit_motion(motion, seconds, protocol.n_blocks)
    batch, band = tuple(received.shape[:-4]), None
    if frequencies is not None:
        frequencies = admit_frequencies(frequencies, batch, received)
        batch, band = batch[:-1], Band(to_numpy(frequencies), received)
    stated = None if noise_variance is None else admit_variances(noise_variance, batch, received)
    valid = admit_valid_blocks(valid_blocks, (*batch, protocol.n_blocks), received)
    shape, has_known_H = admit_surface_shape(surface_shape, protocol.n_ris), known_H is not None
    route = choose_route(
        method,
        required,
        init,
        is_short=shape is not None and short_halves(protocol) is not None,
        is_band=band is not None,
        has_known_H=has_known_H,
        loses_blocks=valid is not None,
        motion=moves,
    )
    known = admit_known_H(known_H, protocol, received)
    guess, guess_terms = admit_guess(init, protocol, method, received)
    problems = Problems(
        merge_batch("received", received, batch, received.ndim - len(batch)),
        tree_map(ops.detach, stated),
        guess,
        valid,
        known,
    )

    with threads_for(protocol.n_blocks * protocol.n_ris ** (2 if method == "tals" else 1)):
        like = received if band is None else ops.to_double(ops.zeros((), received))
        if route is SHORT_TRAINING:
            receiver, min_blocks, size = admit_short(protocol, like)
        else:
            admitted = admit_request(protocol, method, like, required, has_known_H)
            receiver, min_blocks, size = admitted
        if band is not None:
            size = band_bytes(receiver, band.size)
            what = f"One estimate of {band.size} subcarriers with {protocol}"
            check_memory(what, size, "Estimate the band in parts")
        if not batch:
            check_enough_blocks(valid, min_blocks)
        search = Search(
            model=receiver.model_for(required, has_known_H),
            optional=optional,
            random=isinstance(init, str) and init == "random",
            seed=int(generator(random_state, "start").integers(2**63)),
            n_iter_max=rule.n_iter_max,
            n_restarts=n_restarts,
            motion=moves if route is MAXIMUM_LIKELIHOOD else False,
        )
        request = Request(protocol, receiver, search, rule, guess_terms, shape, band, seconds)
        with progress_bar(math.prod(batch), check_flag("progress", progress)) as count:

            def solve(chunk: Problems) -> Solved:
                with ops.untracked():
                    solved = route.solve(request, chunk)
                count(chunk.received.shape[0])
                return solved

            solved = split_batch(map_in_threads(solve, problems, size), batch)
    if not batch and int(solved.status) == Status.INVALID_DATA:
        refuse_invalid(received, valid)
    result = as_estimate(
        tree_map(ops.released, solved), protocol, method, valid, has_known_H, frequencies
    )
    result = result if shape is None else replace(result, surface_shape=shape)
    if seconds is not None:
        result = replace(result, times=admit_times(seconds, protocol.n_blocks, received))
    warn_unconverged(result.status, " See the result's converged and reason.", Wording.CLOSED_LOOP)
    return result
