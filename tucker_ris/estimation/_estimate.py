"""The front door of estimation: check the request, solve it in chunks, and report."""

from functools import partial

import tensorly as tl

from .._checks import check_choice, check_count
from ..backend import (
    Array,
    RandomState,
    check_array,
    check_finite,
    check_memory,
    generator,
    on_input_device,
    ops,
)
from ..decomposition import StoppingRule, warn_unconverged
from ..link import (
    Channels,
    Protocol,
    Variances,
    admit_channels,
    admit_signal,
    admit_variances,
    signals_of,
)
from ..tenalg import map_chunks, merge_batch, peak, split_batch, tree_map
from ._chunk import Problems, Search, solve_chunk
from ._identifiability import METHODS, require_identifiable
from ._receiver import receiver_for
from ._result import Estimate
from ._two_stage import check_tals_memory

# TALS's default: relative, where a further step would gain a thousandth of the error that noise
# causes; and the paper's absolute one.
_TOLERANCE = (1e-4, 1e-6)


def admit_request(protocol: Protocol, method: str, like: Array) -> int:
    """Refuse a protocol that ``method`` cannot serve; else return one problem's memory."""
    signals_of(protocol, ops.zeros((), like))
    size = check_tals_memory(protocol, like.dtype.itemsize) if method == "tals" else 0
    require_identifiable(protocol, method)
    size += receiver_for(protocol, ops.is_single(like)).problem_bytes()
    check_memory(f"One estimate with {protocol}", size, "Use fewer blocks or single precision")
    return size


def admit_options(
    method: str,
    init: str | Channels = "auto",
    n_iter_max: int | None = None,
    n_restarts: int | None = None,
    tol: float | None = None,
    stopping: str = "relative",
) -> StoppingRule:
    """Check the options of :func:`estimate` that do not depend on the data."""
    check_choice("method", method, METHODS)
    if not isinstance(init, Channels):
        check_choice("init", init, ("auto", "random"))
    if n_restarts is not None:
        check_count("n_restarts", n_restarts, 0)
    if method == "ml" and (tol is not None or stopping != "relative"):
        raise ValueError("tol and stopping are for method='tals'; 'ml' stops at the noise level.")
    limit = {"ml": 100, "tals": 200}[method] if n_iter_max is None else n_iter_max
    return StoppingRule(limit, _TOLERANCE[stopping == "absolute"] if tol is None else tol, stopping)


@on_input_device
def estimate(
    received: Array,
    protocol: Protocol,
    method: str = "ml",
    noise_variance: Variances | None = None,
    random_state: RandomState = 0,
    *,
    init: str | Channels = "auto",
    n_iter_max: int | None = None,
    n_restarts: int | None = None,
    tol: float | None = None,
    stopping: str = "relative",
) -> Estimate:
    r"""Estimate the four channels from the closed-loop signal.

    After the matched filters, every slice of the data has rank one:

    .. math:: \mathcal{Q}_{::kl} = a (b + v)^T + W, \quad
       a = H_u (S_u[k] \circ G_u[l]), \quad b = H_d (S_d[k] \circ G_d[l]),

    where :math:`v` is the terminal's noise, forwarded, and :math:`W` the base station's.
    Each fit is judged against the noise level. Problems that fail are restarted, and those that
    still fail are flagged in the result, with a :class:`ConvergenceWarning`.

    Parameters
    ----------
    received : array, shape (..., M, T, K, P)
        Leading axes are independent problems, solved in chunks that fit the memory budget.
    protocol : Protocol
    method : {"ml", "tals"}
        ``"ml"`` is maximum likelihood for the model above. ``"tals"`` is the paper's
        Algorithm 1: least squares with an unstructured G, then its Khatri-Rao factorisation.
    noise_variance : (downlink, uplink) pair of floats or arrays of shape (...), optional
        For each received sample. The downlink's resolves the gain of each terminal antenna.
        A problem whose noise is over four times the uplink's does not converge.
    random_state : int or numpy generator, optional
        For the starts. Fixed by default, so that the same data give the same estimate.
    init : "auto", "random" or Channels
        ``"auto"`` is a spectral start. Channels, such as an earlier estimate, are tried first.
        The paper's algorithm to the letter is ``method="tals", init="random", n_restarts=0,
        stopping="absolute"``.
    n_iter_max : int, optional
        For each start: by default 100 for ``"ml"``, and 200 for ``"tals"``.
    n_restarts : int, optional
        By default 15 for ``"ml"``, and 2 for ``"tals"`` or above 800 parameters.
    tol, stopping : optional
        For ``"tals"``, as in :func:`~tucker_ris.decomposition.tals`. ``tol`` is 1e-4 by
        default, or the paper's 1e-6 with ``stopping="absolute"``.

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
        For wrong shapes, or if a single problem is all zero or not finite. In a batch such a
        problem is flagged, and the others are solved.

    Examples
    --------
    >>> protocol, channels = tr.design_protocol(), tr.rayleigh_channels(random_state=0)
    >>> capture = tr.simulate(channels, protocol, snr_db=20, random_state=0)
    >>> result = tr.estimate(capture.received, protocol)
    >>> result.reason
    'the fit is as good as the noise allows'
    >>> bool(tr.nmse(channels, result.channels)["cascade_u"] < 1e-4)
    True
    """
    received = ops.detach(admit_signal("received", received, protocol, "MTKP"))
    rule = admit_options(method, init, n_iter_max, n_restarts, tol, stopping)
    batch = tuple(received.shape[:-4])
    stated = None if noise_variance is None else admit_variances(noise_variance, batch, received)
    guess = None
    if isinstance(init, Channels):
        matrices = admit_channels(init, protocol, "init", batch)
        guess = tuple(ops.detach(check_array("init", x, like=received)) for x in matrices)
    size = admit_request(protocol, method, received)
    if not batch:
        check_finite("received", received)
        if not bool(peak(received, 4) > 0):
            raise ValueError("received is all zero, so there is nothing to estimate.")

    seed = int(generator(random_state, "start").integers(2**63))
    solve = partial(solve_chunk, protocol, Search(method, init, seed, rule, n_restarts))
    problems = Problems(
        merge_batch("received", received, batch, 4), tree_map(ops.detach, stated), guess
    )
    with ops.untracked():
        solved = split_batch(map_chunks(solve, problems, size), batch)
    found = tree_map(tl.copy, solved)._asdict()
    warn_unconverged(found["status"], " See the result's converged and reason.")
    channels = Channels(*found.pop("matrices"))
    return Estimate(channels, found["status"] == 0, method=method, **found)
