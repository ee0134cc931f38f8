"""Whether a protocol can identify the channels, and what to change if it cannot."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks import IdentifiabilityError, check_choice, check_flag
from .._results import listing
from ..backend import Array, on_input_device, ops, to_numpy
from ..likelihood import Terms, examine
from ..link import Protocol, rank_problems, remember, signals_of, sizes_of
from .receiver import receiver_for

METHODS = ("ml", "tals")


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
        2N + L, or L with a known H: the scales that no protocol can show.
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


class _Count(NamedTuple):
    """A condition ``K * gain >= need``."""

    name: str
    gain: float
    need: float


def _counts(M: int, L: int, N: int, method: str, terms: Terms, known_H: bool) -> list[_Count]:
    direct, phase = 2 * M * terms.offset, terms.phases / 2
    unknowns = 2 * N * (L if known_H else M + L - 1) - L + L * direct
    ideal = not known_H and not any(terms)
    formula = " K L (2M - 1) >= 2N (M + L - 1) - L" * ideal
    counts = [
        _Count("L K M >= N", L * M, N),
        _Count(f"The parameter count{formula}", L * (2 * M - 1) - phase, unknowns - phase),
        _Count(
            f"The count for each UT antenna, K (2M - 1) >= 2N{' + 2M' * terms.offset} - 1,",
            2 * M - 1,
            2 * N - 1 + direct,
        ),
    ]
    return [*counts, _Count("K M^2 >= N^2", M * M, N * N)] if method == "tals" else counts


def _idle_elements(name: str, S: Array) -> list[str]:
    strength = to_numpy(ops.amax(abs(S), 0))
    idle = np.flatnonzero(strength <= 1e-12 * strength.max()).tolist()
    if not idle:
        return []
    return [
        f"In {name}, element {listing(idle)} is never on. Switch it on in some "
        "blocks, or leave its column out."
    ]


def _remedy(terms: Terms, least: int) -> str:
    if terms.offset:
        return "To separate a direct path, use K > N blocks from design_protocol(direct=True)."
    return (
        f"Use patterns that differ between blocks, elements and links (at least {least} distinct "
        "blocks), such as design_protocol's default."
    )


def _examine(protocol: Protocol, method: str, terms: Terms, known_H: bool) -> Identifiability:
    M, L, N, T, K, P = sizes_of(protocol).values()
    _, _, S_d, S_u = (ops.detach(x) for x in signals_of(protocol))
    counts, n_scales = _counts(M, L, N, method, terms, known_H), L if known_H else 2 * N + L
    least = max(math.ceil(need / gain) for _, gain, need in counts)
    problems, findings = rank_problems(protocol), None
    if not problems:
        findings = examine(receiver_for(protocol, single=False).model_for(terms, known_H))
    short = [
        f"{name} fails: {K * gain:.10g} < {need:.10g}."
        for name, gain, need in counts
        if K * gain < need
    ]
    if short:
        short[-1] += f" Use at least K = {least} blocks, not {K}."
        if method == "tals" and all(K * gain >= need for _, gain, need in counts[:-1]):
            short[-1] += " Or use method='ml', which does not need this condition."
    flaws = short + _idle_elements("ris_downlink", S_d) + _idle_elements("ris_uplink", S_u)
    if not flaws and findings and findings.hidden:
        flaws.append(
            f"The rank test fails: the patterns leave {'about ' * (not findings.counted)}"
            f"{n_scales + findings.hidden} directions free, where {'2N + ' * (not known_H)}L = "
            f"{n_scales} scales should be. {_remedy(terms, least)}"
        )
    if not flaws and findings and findings.permutable:
        flaws.append(
            "The patterns share a symmetry that lets the elements trade places. "
            + _remedy(Terms(), least)
        )
    if not flaws and findings and findings.swappable:
        flaws.append(
            "With one BS antenna and patterns that span the same space in both directions, the "
            "downlink and the uplink can trade places. Give each direction its own patterns, as "
            "design_protocol does; the same ones in another order of blocks will do."
        )
    if not flaws and findings and findings.conjugable:
        flaws.append(
            "With one antenna at each end, a phase for each block leaves only moduli, and these "
            "patterns give a channel and its conjugate the same ones. Use patterns='random_phase'."
        )
    paper = {
        "T >= M": T >= M,
        "P >= L": P >= L,
        "L K M >= N": L * K * M >= N,
        "K M^2 >= N^2": K * M * M >= N * N,
    }
    nullity = n_scales + findings.hidden if findings else None
    return Identifiability((*problems, *flaws), paper, least, nullity, n_scales)


@on_input_device
def check_identifiability(
    protocol: Protocol,
    method: str = "ml",
    *,
    direct: bool = False,
    block_phase: bool = False,
    known_H: bool = False,
) -> Identifiability:
    r"""Test whether a protocol determines generic channels, up to the scales that always remain.

    The tests are the paper's conditions, the parameter count
    :math:`KL(2M - 1) \ge 2N(M + L - 1) - L`, the ranks of pilots and code, the rank of the
    model's Jacobian with the actual patterns, and symmetries that would permute the elements or
    swap the two directions.

    Parameters
    ----------
    protocol : Protocol
    method : {"ml", "tals"}
        ``"tals"`` also needs :math:`KM^2 \ge N^2`, for its unstructured factor.
    direct, block_phase, known_H : bool
        Whether the model has direct paths, a phase for each block, and a known H.

    Returns
    -------
    Identifiability

    See Also
    --------
    design_protocol, estimate

    Examples
    --------
    >>> print(tr.check_identifiability(tr.design_protocol()))
    The protocol identifies the channels up to 36 scales.
    >>> report = tr.check_identifiability(tr.design_protocol(n_blocks=4))
    >>> bool(report), report.min_blocks, report.null_dimension
    (False, 6, 144)
    """
    check_choice("method", method, METHODS)
    terms = Terms(check_flag("direct", direct), check_flag("block_phase", block_phase))
    request = method, terms, check_flag("known_H", known_H)
    with ops.quiet():
        return remember(
            protocol, ("identifiability", request), lambda: _examine(protocol, *request)
        )


def require_identifiable(
    protocol: Protocol, method: str, terms: Terms, known_H: bool
) -> Identifiability:
    report = check_identifiability(
        protocol, method, direct=terms.offset, block_phase=terms.phases, known_H=known_H
    )
    if not report:
        raise IdentifiabilityError(str(report))
    return report
