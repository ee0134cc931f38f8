"""Checking what is asked of :func:`estimate`, before any work starts."""

from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._checks import IdentifiabilityError, check_choice, check_count, check_option, warn_caller
from .._results import listing
from ..backend import (
    Array,
    ArrayLike,
    check_array,
    check_finite,
    check_mask,
    check_memory,
    ops,
    to_numpy,
)
from ..decomposition import StoppingRule
from ..likelihood import Terms, admit_terms
from ..link import (
    FEWEST_ANCHORED,
    Channels,
    Link,
    Protocol,
    admit_channels,
    numerical_rank,
    remember,
    signals_of,
)
from ..tenalg import merge_batch, tree_map
from .identifiability import METHODS, require_identifiable
from .motion import times_or_indices
from .paper import check_tals_memory
from .problems import without_lost_blocks
from .receiver import Receiver, receiver_for
from .result import Estimate
from .short_training import short_halves

KnownH: TypeAlias = tuple[ArrayLike, ArrayLike] | Channels | Estimate | None

# TALS's default: relative, where a further step would gain a thousandth of the error that noise
# causes; and the paper's absolute one.
_TOLERANCE = (1e-4, 1e-6)


_SHORT = (
    "These anchored patterns are for short training. Give surface_shape, or on the command line "
    "--surface-shape."
)


class Admitted(NamedTuple):
    receiver: Receiver
    min_blocks: int
    problem_bytes: int


def admit_request(
    protocol: Protocol, method: str, like: Array, terms: Terms | None = None, known_H: bool = False
) -> Admitted:
    """Refuse a protocol that ``method`` cannot serve."""
    signals_of(protocol, ops.zeros((), like))
    size = check_tals_memory(protocol, like.dtype.itemsize) if method == "tals" else 0
    terms, single = terms or Terms(), ops.is_single(like)

    def prepare() -> tuple[Receiver, int]:
        try:
            report = require_identifiable(protocol, method, terms, known_H)
        except IdentifiabilityError as error:
            if short_halves(protocol) is None:
                raise
            raise IdentifiabilityError(f"{error}\n{_SHORT}") from None
        return receiver_for(protocol, single), report.min_blocks

    receiver, min_blocks = remember(protocol, ("admitted", method, terms, known_H, single), prepare)
    size += receiver.problem_bytes()
    check_memory(f"One estimate with {protocol}", size, "Use fewer blocks or single precision")
    return Admitted(receiver, min_blocks, size)


def admit_short(protocol: Protocol, like: Array) -> Admitted:
    """Refuse a short anchored protocol whose filters cannot remove its pilots and its code."""
    X, C, _, _ = signals_of(protocol, ops.zeros((), like))
    if numerical_rank(X) < protocol.n_bs or numerical_rank(C) < protocol.n_ut:
        raise IdentifiabilityError("The pilots need rank M, and the code rank L.")
    receiver = receiver_for(protocol, ops.is_single(like))
    size = receiver.problem_bytes()
    check_memory(f"One estimate with {protocol}", size, "Use fewer blocks or single precision")
    return Admitted(receiver, 2 * FEWEST_ANCHORED, size)


def admit_options(
    method: str,
    init: str | Channels | Estimate = "auto",
    n_iter_max: int | None = None,
    n_restarts: int | None = None,
    tol: float | None = None,
    stopping: str = "relative",
    direct: bool | str = "auto",
    block_phase: bool | str = "auto",
    motion: bool | str = "auto",
) -> tuple[StoppingRule, Terms, Terms]:
    """Check the options that do not depend on the data; also return required and optional terms."""
    check_choice("method", method, METHODS)
    if not isinstance(init, Channels | Estimate):
        check_choice("init", init, ("auto", "random"))
    if n_restarts is not None:
        check_count("n_restarts", n_restarts, 0)
    if method == "ml" and (tol is not None or stopping != "relative"):
        raise ValueError("tol and stopping are for method='tals'; 'ml' stops at the noise level.")
    check_option("motion", motion)
    required, optional = admit_terms(direct=direct, block_phase=block_phase)
    limit = {"ml": 100, "tals": 200}[method] if n_iter_max is None else n_iter_max
    rule = StoppingRule(limit, _TOLERANCE[stopping == "absolute"] if tol is None else tol, stopping)
    return rule, required, optional


def admit_motion(motion: bool | str, times: NDArray[Any] | None, n_blocks: int) -> bool | None:
    """Return whether motion is required, or ``None`` to leave that to the data."""
    required = check_option("motion", motion)
    if np.ptp(times_or_indices(times, n_blocks)):
        return required
    if required:
        raise ValueError("motion=True needs time to pass, but all blocks have the same time.")
    if required is None and n_blocks > 1:
        warn_caller(
            "All blocks have the same time, so motion can be neither found nor fitted. If the "
            "clock was too coarse, leave times out, and the blocks count as evenly spaced."
        )
    return required


def admit_valid_blocks(valid_blocks: Any, shape: tuple[int, ...], like: Array) -> Array | None:
    """Return (B, K) flags, or ``None`` if no block is lost."""
    if valid_blocks is None:
        return None
    valid = check_mask("valid_blocks", valid_blocks, shape, like)
    return None if bool(valid.all()) else valid.reshape(-1, shape[-1])


def admit_guess(
    init: str | Channels | Estimate, protocol: Protocol, method: str, received: Array
) -> tuple[tuple[Link, Link] | None, Terms]:
    """Return the channels to try first, and the terms that they come with."""
    if isinstance(init, str):
        return None, Terms()
    channels = init.channels if isinstance(init, Estimate) else init
    links = admit_channels(channels, protocol, "init", tuple(received.shape[:-4]))
    phases = isinstance(init, Estimate) and bool(init.has_block_phase.any())
    terms = Terms(channels.has_direct, phases) if method == "ml" else Terms()
    return tree_map(lambda x: ops.detach(check_array("init", x, like=received)), links), terms


def admit_known_H(
    known_H: KnownH, protocol: Protocol, received: Array
) -> tuple[Array, Array] | None:
    if known_H is None:
        return None
    if isinstance(known_H, Estimate):
        if not bool(known_H.converged.all()):
            raise ValueError(
                "known_H is an estimate that did not converge. To use it anyway, pass its channels."
            )
        known_H = known_H.channels
    if isinstance(known_H, Channels):
        known_H = known_H.H_d, known_H.H_u
    if not isinstance(known_H, Sequence) or len(known_H) != 2:
        raise ValueError("known_H must be the pair (H_d, H_u), a Channels or an Estimate.")
    pair, shape = [], (protocol.n_bs, protocol.n_ris)
    for name, given in zip(("H_d", "H_u"), known_H, strict=True):
        label = f"{name} of known_H"
        H = ops.detach(ops.to_complex(check_array(label, given, like=received)))
        if tuple(H.shape[-2:]) != shape:
            raise ValueError(
                f"{label} must have shape (..., M, N) = {shape}, got {tuple(H.shape)}."
            )
        check_finite(label, H)
        if not bool((ops.amax(abs(H), -2) > 0).all()):
            raise ValueError(f"{label} has a column of zeros. Leave that element out.")
        pair.append(merge_batch(label, H, received.shape[:-4], 2))
    return pair[0], pair[1]


def check_enough_blocks(valid: Array | None, min_blocks: int) -> None:
    """Raise for a single problem what would only be flagged in a batch."""
    if valid is not None and (count := int(valid.sum())) < min_blocks:
        raise IdentifiabilityError(
            f"valid_blocks leaves {count} blocks, but the channels need at least {min_blocks}."
        )


def refuse_invalid(received: Array, valid: Array | None) -> NoReturn:
    """Say what is wrong with a single problem's data."""
    received = without_lost_blocks(received, None if valid is None else valid[0])
    try:
        check_finite("received", received)
    except ValueError as error:
        blocks = np.flatnonzero(
            to_numpy(~ops.isfinite(received)).any(-1).reshape(-1, received.shape[-2]).any(0)
        )
        raise ValueError(
            f"{error} They are in block {listing(blocks)}; mark lost blocks with valid_blocks."
        ) from None
    raise ValueError("received is all zero, so there is nothing to estimate.")
