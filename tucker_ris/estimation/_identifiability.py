"""Whether a protocol can identify the channels, and what to change if it cannot."""

import math
from dataclasses import dataclass

import numpy as np
import tensorly as tl

from .._checks import check_choice
from ..backend import Array, generator, on_input_device, ops, random_like, to_numpy
from ..decomposition._structured import generic_nullity
from ..link import Protocol, rank_problems, remember, signals_of, sizes_of
from ._receiver import receiver_for

METHODS = ("ml", "tals")


class IdentifiabilityError(ValueError):
    """The protocol cannot identify the channels."""


@dataclass(frozen=True)
class Identifiability:
    """The findings of :func:`check_identifiability`. It is true if there are no problems.

    Attributes
    ----------
    problems : tuple of str
        Each failure, with its numbers and its remedy.
    paper_conditions : dict of str to bool
        The paper's four inequalities. They are not sufficient, and ``"ml"`` does not need the
        last.
    min_blocks : int
        The fewest blocks that the counting conditions allow. Robust estimates need more.
    null_dimension : int or None
        Of the model's Jacobian at random channels; ``None`` if the pilots or the code failed
        first. Above 1,600 parameters, a value that is too large is only an estimate.
    expected_null_dimension : int
        2N + L, the scales that no protocol can show.
    """

    problems: tuple[str, ...]
    paper_conditions: dict[str, bool]
    min_blocks: int
    null_dimension: int | None
    expected_null_dimension: int

    @property
    def identifiable(self) -> bool:
        """Whether the channels are determined up to the scales."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.identifiable

    def __str__(self) -> str:
        if self.identifiable:
            return f"The protocol identifies the channels up to {self.null_dimension} scales."
        return "The protocol cannot identify the channels. " + " ".join(self.problems)


def _counts(M: int, L: int, N: int, method: str) -> list[tuple[str, int, int]]:
    """Return the conditions on K: each one's name, gain from a block, and requirement."""
    counts = [
        ("L K M >= N", L * M, N),
        (
            "The parameter count K L (2M - 1) >= 2N (M + L - 1) - L",
            L * (2 * M - 1),
            2 * N * (M + L - 1) - L,
        ),
        ("The count for each UT antenna, K (2M - 1) >= 2N - 1,", 2 * M - 1, 2 * N - 1),
    ]
    return [*counts, ("K M^2 >= N^2", M * M, N * N)] if method == "tals" else counts


def _idle_elements(name: str, S: Array) -> list[str]:
    strength = to_numpy(ops.amax(abs(S), 0))
    idle = np.flatnonzero(strength <= 1e-12 * strength.max()).tolist()
    if not idle:
        return []
    listing = ", ".join(map(str, idle[:8])) + (", ..." if len(idle) > 8 else "")
    return [
        f"In {name}, element {listing} (counted from 0) is never on. Switch it on in some "
        "blocks, or leave its column out."
    ]


def _is_permutable(S_u: Array, S_d: Array) -> bool:
    """Whether a gain for each block permutes the columns of S_u, and its inverse those of S_d.

    The data then cannot tell which element is which. Such a gain is the ratio of two columns,
    and leaves the sum of the columns unchanged, which finds the candidates in O(K N).
    """
    if not all(bool((S[0] != 0).all()) for S in (S_u, S_d)) or not bool((S_u != 0).all()):
        return False
    S_u, S_d = (ops.to_double(S) / ops.to_double(S[:1]) for S in (S_u, S_d))
    gains, tol = S_u / S_u[:, :1], 1e-5 * S_u.shape[1]
    change = abs(gains - 1)
    weight = abs(S_u.sum(1)) + abs(S_d.sum(1))
    candidates = (ops.amax(change * weight[:, None], 0) < tol) & (ops.amax(change, 0) > 1e-3)
    probe = random_like(generator(0, "probe"), (S_u.shape[0],), S_u)

    def permutes(gain: Array, S: Array) -> bool:
        before, after = (tl.sort((w @ S).real, 0) for w in (probe, probe * gain))
        return bool(abs(before - after).max() < 1e-5 * S.shape[0] ** 0.5)

    return any(
        permutes(gains[:, n], S_u) and permutes(1 / gains[:, n], S_d)
        for n in np.flatnonzero(to_numpy(candidates))[:16].tolist()
    )


def _examine(protocol: Protocol, method: str) -> Identifiability:
    M, L, N, T, K, P = sizes_of(protocol).values()
    _, _, S_d, S_u = (ops.detach(x) for x in signals_of(protocol))
    counts = _counts(M, L, N, method)
    least = max(math.ceil(need / gain) for _, gain, need in counts)
    problems = rank_problems(protocol)
    nullity = (
        None
        if problems
        else remember(
            protocol, "nullity", lambda: generic_nullity(receiver_for(protocol, single=False).model)
        )
    )
    short = [
        f"{name} fails: {K * gain} < {need}." for name, gain, need in counts if K * gain < need
    ]
    if short:
        short[-1] += f" Use at least K = {least} blocks, not {K}."
        if method == "tals" and all(K * gain >= need for _, gain, need in counts[:-1]):
            short[-1] += " Or use method='ml', which does not need this condition."
    flaws = short + _idle_elements("ris_downlink", S_d) + _idle_elements("ris_uplink", S_u)
    remedy = (
        f"Use patterns that differ between blocks, elements and links (at least {least} distinct "
        "blocks), such as design_protocol's default."
    )
    if not flaws and nullity and nullity[0] > 2 * N + L:
        flaws.append(
            f"The rank test fails: the patterns leave {'' if nullity[1] else 'about '}{nullity[0]} "
            f"directions free, where 2N + L = {2 * N + L} scales should be. {remedy}"
        )
    if not flaws and _is_permutable(S_u, S_d):
        flaws.append(f"The patterns share a symmetry that lets the elements trade places. {remedy}")
    paper = {
        "T >= M": T >= M,
        "P >= L": P >= L,
        "L K M >= N": L * K * M >= N,
        "K M^2 >= N^2": K * M * M >= N * N,
    }
    return Identifiability(
        (*problems, *flaws), paper, least, nullity[0] if nullity else None, 2 * N + L
    )


@on_input_device
def check_identifiability(protocol: Protocol, method: str = "ml") -> Identifiability:
    r"""Test whether a protocol determines generic channels, up to the scales that always remain.

    The tests are the paper's conditions, the parameter count
    :math:`KL(2M - 1) \ge 2N(M + L - 1) - L`, the ranks of pilots and code, the rank of the
    model's Jacobian with the actual patterns, and symmetries that would permute the elements.

    Parameters
    ----------
    protocol : Protocol
    method : {"ml", "tals"}
        ``"tals"`` also needs :math:`KM^2 \ge N^2`, for its unstructured factor.

    Returns
    -------
    Identifiability

    Examples
    --------
    >>> print(tr.check_identifiability(tr.design_protocol()))
    The protocol identifies the channels up to 36 scales.
    >>> report = tr.check_identifiability(tr.design_protocol(n_blocks=4))
    >>> bool(report), report.min_blocks, report.null_dimension
    (False, 6, 144)
    """
    check_choice("method", method, METHODS)
    with ops.quiet():
        return remember(protocol, ("identifiability", method), lambda: _examine(protocol, method))


def require_identifiable(protocol: Protocol, method: str = "ml") -> None:
    if not (report := check_identifiability(protocol, method)):
        raise IdentifiabilityError(str(report))
