"""What the symbols of a pattern stand for: two states, numbered states, or phases."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...link import Spelling
from .cells import SWITCH_WORDS, BadCell, complex_numbers

TURNS = {"deg": 360.0, "rad": 2 * np.pi}
NO_ANGLE = "none"  # In place of a unit, for values that are known to be something else.
_ANGLE_TOLERANCE = 0.01  # Of a step between states, where a log gives phases with few digits.
_STRAY = 0.05  # The share of cells below which further states look like slips.
_USES_OF_A_STATE = 4  # Values that come less often than this, on average, are free ones.


class UnknownStates(BadCell):
    """The elements take more than two values, and nothing says what those are."""

    def __init__(self, index: int, levels: NDArray[Any], is_stray: bool) -> None:
        super().__init__(index, f"is one of {len(levels)} different states")
        self.levels, self.is_stray = levels, is_stray  # A stray cell is likely a fault.


def _fills_the_circle(levels: NDArray[Any], turn: float) -> bool:
    """Whether angles are three or more evenly spaced phases, from any offset."""
    phases = np.sort(levels % turn)
    gaps = np.diff(phases, append=phases[0] + turn)
    gaps = gaps[gaps > _ANGLE_TOLERANCE * gaps.max()]
    return len(gaps) > 2 and bool(np.ptp(gaps) < 2 * _ANGLE_TOLERANCE * gaps.mean())


def as_angles(levels: NDArray[Any]) -> str:
    """Return the unit of distinct real values that can be nothing but phases, or else nothing."""
    if len(levels) < 3 or not np.isfinite(levels).all():
        return ""
    is_whole = bool((levels == levels.round()).all())  # These could number states, or set a DAC.
    if _fills_the_circle(levels, TURNS["deg"]) or (not is_whole and np.ptp(levels) > 180):
        return "deg"
    return "rad" if not is_whole and _fills_the_circle(levels, TURNS["rad"]) else ""


def _state_numbers(
    levels: NDArray[Any], states: NDArray[Any], angle: str
) -> tuple[NDArray[Any], float, float]:
    """Return each level's state, or -1, with the step and the first value of that numbering.

    A log may count states from 0 or from 1, or give their phases in degrees or in radians. Phases
    may have an offset, unless the states are measured ones: it would hide which is the first.
    """
    count, readings = len(states), []
    ways = [(1.0, 0.0), (1.0, 1.0)] + [(turn / count, 0.0) for turn in TURNS.values()]
    if np.allclose(states, np.exp(2j * np.pi * np.arange(count) / count)):
        units = (
            [angle]
            if angle in TURNS
            else [x for x in TURNS if _fills_the_circle(levels.real, TURNS[x])]
        )
        ways += [(TURNS[x] / count, levels.real[0] % (TURNS[x] / count)) for x in units]
    for step, first in ways:
        exact = (levels - first) / step
        numbers = exact.real.round() if step == 1 else exact.real.round() % count
        is_state = abs(exact - exact.real.round()) < _ANGLE_TOLERANCE
        is_state &= (numbers >= 0) & (numbers < count)
        readings.append((np.where(is_state, numbers, -1).astype(int), step, first))
    return max(readings, key=lambda x: (x[0] >= 0).sum())


def decode_symbols(
    symbols: NDArray[Any], states: NDArray[Any] | None, angle: str = "", n_uses: int = 0
) -> tuple[Any, Spelling]:
    """Return the values of (K, N) symbols, and their codes. Errors count row by row.

    ``angle`` is the unit of symbols that are known to be phases. ``n_uses`` counts all the symbols
    that these stand for, if they are only the distinct ones.
    """
    codes, first, inverse, counts = np.unique(symbols.ravel(), True, True, True)
    texts = [str(x) for x in codes]
    if texts and all(x.endswith("°") for x in texts):
        angle = "deg"
    try:
        levels = complex_numbers([str(SWITCH_WORDS.get(x.lower(), x)).rstrip("°") for x in texts])
    except BadCell as bad:
        raise BadCell(first[bad.index], "is not an element's state") from None
    if np.isnan(levels).any():
        raise BadCell(first[np.isnan(levels)].min(), "leaves an element without its state")
    if states is not None:
        numbers, step, base = _state_numbers(levels, states, angle)
        if (numbers < 0).any():
            raise BadCell(first[numbers < 0].min(), f"is none of the {len(states)} states")
        if step != 1 and base:
            states = states * np.exp(2j * np.pi * base / (step * len(states)))
        spelled = {n: f"{base + n * step:.6g}" for n in range(len(states))}
        spelled |= dict(zip(numbers.tolist(), texts, strict=True))
        spelling = Spelling(codes=tuple(spelled.values()), values=states)
        return states[numbers][inverse].reshape(symbols.shape), spelling
    distinct = np.unique(levels.real)
    # Two states need no meaning: any two values give the same fit.
    is_other = angle == NO_ANGLE or levels.imag.any() or len(distinct) < 3
    angle = "" if is_other else angle or as_angles(distinct)
    if angle:
        levels = np.exp(2j * np.pi * (levels.real % TURNS[angle]) / TURNS[angle]).round(15) + 0
    elif not levels.imag.any():
        levels = levels.real.astype(int) if (levels == levels.round()).all() else levels.real
        if len(distinct) > 2:
            uses = np.bincount(distinct.searchsorted(levels), counts)
            is_stray = np.sort(uses)[:-2].sum() < _STRAY * uses.sum()
            raise UnknownStates(first[levels == distinct[uses.argmin()]].min(), distinct, is_stray)
    spelling = Spelling(angle=angle)
    if len(texts) <= max((n_uses or symbols.size) // _USES_OF_A_STATE, 2):
        commonest = np.argsort(-counts, kind="stable")  # A state may be spelled in several ways.
        spelling = Spelling(
            codes=tuple(texts[n] for n in commonest), values=levels[commonest], angle=angle
        )
    return levels[inverse].reshape(symbols.shape), spelling
