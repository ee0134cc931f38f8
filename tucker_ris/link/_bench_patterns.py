"""Patterns for a bench's controller to play, in a one-way measurement."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import check_choice, check_count, check_pair
from ..backend import (
    RandomState,
    ResultArray,
    check_machine_memory,
    from_host,
    generator,
)

# Patterns for each group of elements. Complex samples give two numbers for each pattern, and with
# four patterns a group the fit's error is under a third of one reading's noise. A power is one
# number and has lost its phase, so it takes twice as many.
BLOCKS_FOR_A_GROUP = {"power": 8, "complex": 4}
FEWEST_BLOCKS = 64  # Each fifth that the verdict holds out then has a dozen patterns.
MOST_BITS = 6  # Patterns with more than 64 values count as continuous ones.
_BLOCKS_FOR_A_REPEAT = 32  # The reference pattern costs 3 % of the measurement.
_FEWEST_REPEATS = 2  # Which puts the reference at the start, in the middle and at the end.
_SPARE_BLOCKS_FOR_A_REPEAT = 4  # Repeats take at most a quarter of the blocks beyond the unknowns.
_DRAWS = 100  # The worst case, N + 1 blocks of one bit, succeeds in a third of the draws.
_BYTES_FOR_A_SETTING = 64


class PatternPlan(NamedTuple):
    """A design on the host, with what its description needs."""

    states: NDArray[Any]  # (K, N), the number of each element's state.
    n_groups: int
    references: NDArray[Any]  # The blocks that hold the reference pattern.


def phase_states(bits: int) -> NDArray[Any]:
    """Return the responses of states that step evenly around the circle, exact on the axes."""
    if check_count("bits", bits) > MOST_BITS:
        raise ValueError(f"bits must be at most {MOST_BITS}, got {bits}.")
    return np.asarray(np.exp(2j * np.pi * np.arange(2**bits) / 2**bits).round(15) + 0)


def _groups(n_ris: int | Sequence[int], group: str | Sequence[int] | None) -> NDArray[Any]:
    """Return the number of each element's group, with the elements row by row."""
    has_shape = isinstance(n_ris, Sequence)
    shape = check_pair("n_ris", n_ris) if has_shape else (1, n_ris)
    rows, columns = (check_count("n_ris", n) for n in shape)
    check_machine_memory(f"A surface of {rows * columns} elements", 8 * rows * columns)
    if group is None:
        return np.arange(rows * columns)
    if not has_shape:
        raise ValueError("To switch elements in groups, give the surface's rows and columns.")
    if isinstance(group, str):
        is_rows = check_choice("group", group, ("rows", "columns")) == "rows"
        group = (1, columns) if is_rows else (rows, 1)
    height, width = (check_count("group", n) for n in check_pair("group", group))
    if rows % height or columns % width:
        raise ValueError(f"Tiles of {height} x {width} do not fill {rows} x {columns} elements.")
    tiles = np.arange(rows)[:, None] // height * (columns // width) + np.arange(columns) // width
    return np.asarray(tiles.ravel())


def _residue_sequence(shortest: int, n_states: int) -> NDArray[Any]:
    """Return the discrete logarithms modulo a prime, as states: for two, Legendre's sequence.

    Its cyclic shifts are balanced and nearly orthogonal. Unlike the columns of a Hadamard or a DFT
    matrix, no product of two shifts is a third, so neither powers nor block phases confuse them.
    """
    prime = max(shortest, 3)
    while prime % n_states != 1 or any(prime % n == 0 for n in range(2, math.isqrt(prime) + 1)):
        prime += 1
    for root in range(2, prime):
        powers = [1]
        while (following := powers[-1] * root % prime) != 1:
            powers.append(following)
        if len(powers) == prime - 1:
            break
    logarithms = np.zeros(prime, int)
    logarithms[powers] = np.arange(prime - 1)
    return logarithms % n_states


def _balance(states: NDArray[Any], copies: int, n_states: int, rng: np.random.Generator) -> None:
    """Change a few entries, so that each column takes its states equally often.

    The first row is the reference: it stays, and counts ``copies`` times.
    """
    for column in states.T:
        counts = np.bincount(column[1:], minlength=n_states)
        fixed = copies * (np.arange(n_states) == column[0])
        while True:
            commonest = np.where(counts > 0, counts + fixed, 0).argmax()
            rarest = (counts + fixed).argmin()
            excess = (counts + fixed)[commonest] - (counts + fixed)[rarest]
            if excess <= 1 or not counts[commonest]:
                break
            moved = min(excess // 2, counts[commonest]) if n_states == 2 else 1
            column[1 + rng.choice(np.flatnonzero(column[1:] == commonest), moved, False)] = rarest
            counts[[commonest, rarest]] += -moved, moved


def _distinct_patterns(
    count: int, n_groups: int, copies: int, bits: int, rng: np.random.Generator
) -> NDArray[Any]:
    """Draw (count, n_groups) states. With enough of them, they determine the direct path too."""
    responses = phase_states(bits)
    sequence = _residue_sequence(max(count, n_groups + 1), len(responses))
    for _ in range(_DRAWS):
        blocks, shifts = (rng.permutation(len(sequence))[:n] for n in (count, n_groups))
        turns = rng.integers(len(responses), size=n_groups)
        states = (sequence[(blocks[:, None] + shifts) % len(sequence)] + turns) % len(responses)
        _balance(states, copies, len(responses), rng)
        with_constant = np.c_[(responses.real if bits == 1 else responses)[states], np.ones(count)]
        tall = with_constant if count > n_groups else with_constant.T
        if np.linalg.matrix_rank(tall.conj().T @ tall, hermitian=True) == tall.shape[1]:
            break
    return np.asarray(states)


def plan_patterns(
    n_ris: int | Sequence[int],
    n_blocks: int | None,
    bits: int,
    random_state: RandomState,
    group: str | Sequence[int] | None,
    reading: str,
    reference_every: int | None = None,
) -> PatternPlan:
    groups, rng = _groups(n_ris, group), generator(random_state, "bench patterns")
    n_groups = int(groups.max()) + 1
    advised = BLOCKS_FOR_A_GROUP[check_choice("reading", reading, BLOCKS_FOR_A_GROUP)] * n_groups
    K = check_count("n_blocks", max(advised, FEWEST_BLOCKS) if n_blocks is None else n_blocks, 2)
    size = _BYTES_FOR_A_SETTING * K * len(groups)
    check_machine_memory(f"{K} patterns for {len(groups)} elements", size)
    affordable = max(K - n_groups - 1, 0) // _SPARE_BLOCKS_FOR_A_REPEAT
    copies = 1 + min(max(K // _BLOCKS_FOR_A_REPEAT, _FEWEST_REPEATS), affordable)
    if reference_every is not None:
        copies = 1 + (K - 1) // check_count("reference_every", reference_every, 2)
    distinct = _distinct_patterns(K - copies + 1, n_groups, copies, bits, rng)
    references = np.linspace(0, K - 1, copies).round().astype(int)
    rows = np.zeros(K, int)
    rows[np.delete(np.arange(K), references)] = np.arange(1, len(distinct))
    return PatternPlan(distinct[rows][:, groups], n_groups, references)


def design_patterns(
    n_ris: int | Sequence[int],
    n_blocks: int | None = None,
    bits: int = 1,
    random_state: RandomState = 0,
    *,
    group: str | Sequence[int] | None = None,
    reading: str = "power",
    reference_every: int | None = None,
) -> ResultArray:
    """Design the patterns of a one-way measurement.

    Each element takes each of its states equally often, in a scrambled order that is nearly
    orthogonal to every other element's. With more patterns than elements, a direct path can be
    told from the surface. The first pattern is a reference: if there are blocks to spare it comes
    again after every 32 or so, and its readings show the noise and any drift.

    Parameters
    ----------
    n_ris : int, or (rows, columns)
        The elements are numbered row by row.
    n_blocks : int, optional
        K, the repeats included. By default 8 for each element or group if the readings are powers,
        4 if they are complex, and at least 64.
    bits : int
        Of each element's phase, at most 6.
    random_state : int or numpy generator, optional
        Fixed by default, so that the same call gives the same patterns.
    group : "rows", "columns" or (height, width), optional
        Switch whole rows, columns or tiles together. It needs the surface's rows and columns.
    reading : {"power", "complex"}
        What you will record. It only chooses the default of ``n_blocks``.
    reference_every : int, optional
        Play the reference about once in so many blocks, whether or not there are any to spare.
        With fewer blocks than elements, only its repeats can show the noise.

    Returns
    -------
    array, shape (K, N)
        The integers 0 and 1 for one bit, and complex responses for more.

    See Also
    --------
    save_patterns, estimate_one_way, design_protocol

    Examples
    --------
    >>> patterns = tr.design_patterns(64, 300)
    >>> patterns.shape, set(patterns.sum(0).tolist())
    ((300, 64), {150})
    >>> tr.design_patterns((16, 16), group="columns", reading="complex").shape
    (64, 256)
    """
    states = plan_patterns(
        n_ris, n_blocks, bits, random_state, group, reading, reference_every
    ).states
    return from_host(states if bits == 1 else phase_states(bits)[states])
