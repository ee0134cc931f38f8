"""The readings of a log: every set of columns that could hold them, and the choice of one."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..containers.variable import FileFormatError
from . import columns as words
from .cells import COMPLEX
from .columns import Chosen, is_constant, is_counter, is_numeric, natural, refer, says, stem
from .doubts import Doubt, Meaning
from .evidence import Predictor, only_one
from .table import Table
from .units import Columns, is_power, level_db, read_values

Reasons = dict[int, str]  # Why each of some columns was left out.

_SAME_LEVEL = 0.2  # Of a level's spread. Whole dB differ from exact ones by less than this.
_MOST_OFFERED = 6
_FEWEST_ROWS = 32  # Among fewer, readings may step evenly or coincide by chance.
_MOST_SETTINGS, _EVEN_STEPS = 8, 0.02
_LOWEST_DBM = -200


def _without(name: str, *roles: re.Pattern[str]) -> str:
    """Return what a name says beyond its role, such as its subcarrier."""
    for role in roles:
        name = role.sub(" ", name)
    return " ".join(re.findall(r"[^\W\d_]+|-?\d[\d.,]*", name.lower()))


def _ports(table: Table) -> dict[int, str]:
    """Return the ports of the columns that are S-parameters, and not subcarriers s0, s1, ..."""
    found = {c: x[1] for c, name in enumerate(table.names) if (x := words.S_PARAMETER.search(name))}
    return found if all(re.fullmatch("[1-4]{2}", x) for x in found.values()) else {}


def _families(table: Table, columns: Sequence[int]) -> list[list[int]]:
    """Gather columns whose names differ only in numbers other than an S-parameter's."""
    ports, found = _ports(table), dict[tuple[str, str], list[int]]()
    for c in columns:
        found.setdefault((stem(table.names[c]) or str(c), ports.get(c, "")), []).append(c)
    return list(found.values())


def _pairs(
    table: Table, first: dict[int, str], second: dict[int, str], form: str
) -> Iterator[Columns]:
    """Match the columns of two roles by the rest of their names, and equal names in order."""
    waiting: dict[str, list[int]] = {}
    for c, key in second.items():
        waiting.setdefault(key, []).append(c)
    partner = {c: waiting[key].pop(0) for c, key in first.items() if waiting.get(key)}
    paired = {*partner, *partner.values()}
    for family in _families(table, [*first]) + _families(table, [*second]):
        if paired & set(family) and (single := set(family) - paired):
            raise table.error(f"{table.label(min(single))} does not pair with another column.")
    for family in _families(table, [*partner]):
        yield Columns(form, family, [partner[c] for c in family])


def _is_level(name: str) -> bool:
    is_named = words.POWER.search(name) or words.MAGNITUDE.search(name)
    return bool(is_named) and not says(words.NOT_RECEIVED, name)


def _is_set(table: Table, column: int) -> bool:
    """Whether an angle is a setting, and no reading: it takes few values, or steps evenly."""
    if (x := table.quantities(column)) is None or len(x) < _FEWEST_ROWS:
        return is_constant(table, column)
    steps = np.diff(x[np.isfinite(x)])
    is_even = len(steps) > 0 and np.isclose(steps, np.median(steps), _EVEN_STEPS).mean() > 3 / 4
    return bool(is_even or len(np.unique(x)) <= _MOST_SETTINGS)


def _polar(table: Table, names: dict[int, str]) -> Iterator[Columns]:
    roles = words.MAGNITUDE, words.POWER, words.PHASE
    phases = {c: x for c, x in names.items() if words.PHASE.search(x)}
    levels = {c: x for c, x in names.items() if c not in phases and _is_level(x)}
    if magnitudes := {c: x for c, x in levels.items() if not words.POWER.search(x)}:
        levels = magnitudes
    else:  # Beside a power, an angle is more likely the turntable's.
        phases = {c: x for c, x in phases.items() if "angle" not in x.lower()}
    if len(phases) == 1 and _is_set(table, *phases):
        return
    first, second = ({c: _without(x, *roles) for c, x in side.items()} for side in (levels, phases))
    pairs = list(_pairs(table, first, second, "magnitude"))
    if not pairs and len(levels) == len(phases) == 1 and "phase" in str(phases).lower():
        pairs = [Columns("magnitude", [*levels], [*phases])]
    for found in pairs:
        name = table.names[found.first[0]]
        is_db = bool(words.DECIBELS.search(name) or words.POWER.search(name))
        is_db = is_db or any(x[0] == "-" for c in found.first for x in table.sample(c))
        yield found._replace(form="magnitude_db") if is_db else found


def _cartesian(table: Table, names: dict[int, str]) -> Iterator[Columns]:
    """Pair re with im, and I with Q, so that a counter or a current ``i`` is no real part."""
    for is_iq in (False, True):
        real, imaginary = (
            {
                c: _without(name, role)
                for c, name in names.items()
                if (word := role.search(name))
                and is_iq == bool(re.match("i$|q|in", word[0], re.I))
                and not (name.lower() == "i" and is_counter(table, c))
            }
            for role in (words.REAL, words.IMAGINARY)
        )
        yield from _pairs(table, real, imaginary, "real")


def possible_readings(table: Table, free: Sequence[int]) -> list[Columns]:
    """Return every reading that the cells or the names of some columns show."""
    written = {c for c in free if table.mostly(c, COMPLEX.fullmatch)}
    # A null subcarrier may be written as a real zero, so the whole family counts.
    found = [Columns("complex", x) for x in _families(table, free) if written & set(x)]
    for finder in (_cartesian, _polar):
        taken = {c for x in found for c in x.all}
        found += finder(table, {c: table.names[c] for c in free if c not in taken})
    taken, ports = {c for x in found for c in x.all}, _ports(table)
    names = {c: table.names[c] for c in free if c not in taken}
    levels = [c for c, x in names.items() if _is_level(x) or (c in ports and stem(x) == "s#")]
    levels = levels or [c for c, name in names.items() if stem(name) == "#"]
    received = [c for c, name in names.items() if not says(words.NOT_RECEIVED, name)]
    levels = levels or [c for c in received if table.mostly(c, is_power)]
    return found + [Columns("power", family) for family in _families(table, levels)]


def _stated(table: Table, chosen: Chosen) -> Columns | None:
    """Return the columns for which the user gave the form."""
    firsts = [role for role in words.FIRST_ROLES if chosen.get(role)]
    seconds = [role for role in words.SECOND_ROLES if chosen.get(role)]
    if not firsts and not seconds:
        return None
    if len(firsts) == 1 and not seconds and firsts != ["real"]:
        form = {"magnitude_db": "power", "magnitude": "amplitude"}.get(firsts[0], firsts[0])
        return Columns(form, chosen[firsts[0]], is_stated=True)
    if (
        (len(firsts), len(seconds)) != (1, 1)
        or (firsts == ["real"]) != (seconds == ["imag"])
        or len(chosen[firsts[0]]) != len(chosen[seconds[0]])
    ):
        raise table.error(
            "the columns that were named do not make one reading.",
            "Name real with imag, or else power, power_mw, magnitude_db or magnitude, alone or "
            "with phase_deg or phase_rad; a pair needs equally many columns.",
        )
    first, second = (chosen[role] for role in firsts + seconds)
    if all(len(_families(table, x)) == 1 for x in (first, second)):
        first, second = (sorted(x, key=lambda c: natural(table.names[c])) for x in (first, second))
    form = "magnitude_db" if firsts == ["power"] else firsts[0]
    return Columns(form, first, second, seconds[0].partition("_")[2], True)


def _only_rises(table: Table, column: int) -> bool:
    """Whether a column is a counter or a clock. So many readings would not rise by chance."""
    x = table.quantities(column) if len(table) > 2 * _MOST_OFFERED else None
    return is_counter(table, column) or (x is not None and bool((np.diff(x) >= 0).all()))


def could_be_dbm(table: Table, column: int) -> bool:
    if (x := table.quantities(column)) is None or np.isnan(x).all() or is_constant(table, column):
        return False
    low, high = np.nanquantile(x, [0.1, 0.9])
    return bool(low > _LOWEST_DBM and high < 0)


def _unnamed(table: Table, free: Sequence[int]) -> Columns:
    """Return the one column of numbers in a log without a header, or ask which is the reading."""
    numeric = [c for c in free if is_numeric(table, c) and not is_counter(table, c)]
    numeric = [c for c in numeric if "loss" not in table.names[c].lower()]  # It has the other sign.
    numeric = [c for c in numeric if not is_constant(table, c)] or numeric
    numeric = [c for c in numeric if not _only_rises(table, c)] or numeric
    if len(numeric) == 1 and not any(table.names):
        return Columns("power", numeric)
    values = {c: x for c in numeric if (x := table.quantities(c)) is not None}
    ends = {c: np.nanquantile(x, [0.1, 0.9]) for c, x in values.items() if (x == x).any()}
    levels = [c for c in ends if could_be_dbm(table, c)]
    together: list[Meaning] = []
    signed = [c for c, (low, high) in ends.items() if low < 0 < high]
    ways = [("dBm", Columns("power", [c])) for c in levels]
    if len(levels) > 1 and len({stem(table.names[c]) for c in levels}) == 1:
        these = refer(table, levels)
        kinds = {"receivers": "receiver", "subcarriers": "subcarrier", "repeats": "repeat"}
        together = [
            Meaning(f"For {text} in {table.labels(levels)}", {"power": these, role: these})
            for text, role in kinds.items()
        ]
    for c in ends:
        if c in levels and c + 1 in signed:
            unit = "deg" if np.ptp(ends[c + 1]) > 2 * np.pi else "rad"
            ways.append(("dB and phases", Columns("magnitude_db", [c], [c + 1], unit)))
        elif c + 1 in ends and (not levels or max(abs(ends[c])) < 1):
            ways.append(("real and imaginary parts", Columns("real", [c], [c + 1])))
    if not levels:
        ways += [("linear powers", Columns("power_mw", [c])) for c in ends if ends[c][0] >= 0]
        ways += [("dB", Columns("power", [c])) for c in ends if max(abs(ends[c])) < -_LOWEST_DBM]
    raise Doubt(
        str(table.error("no column of readings shows by its name.")),
        [Meaning(f"For {y} in {x.label(table)}", x.names(table)) for y, x in ways[:_MOST_OFFERED]]
        + together,
    )


def rough_level(table: Table, found: Columns) -> NDArray[Any]:
    """Return a reading's power in each row, or NaN if it cannot be read without an answer."""
    with suppress(FileFormatError):
        return level_db(read_values(table, found._replace(angle="rad", is_stated=True))[0])
    return np.full(len(table), np.nan)


def rough_values(table: Table, found: Columns) -> NDArray[Any]:
    """Return a reading's (rows, parts) values, or only its power if its phases need an answer."""
    with suppress(FileFormatError):
        return read_values(table, found._replace(is_stated=True))[0]
    return rough_level(table, found)[:, None]


def _agree(first: NDArray[Any], second: NDArray[Any]) -> bool:
    """Whether two levels are one, but for a constant and for rounding."""
    both = np.isfinite(first - second)
    return bool(both.any() and (first - second)[both].std() <= _SAME_LEVEL * first[both].std())


def _narrow(table: Table, found: list[Columns], reasons: Reasons) -> list[Columns]:
    """Set aside the readings that another one outranks by its name or its cells."""
    ports = _ports(table)

    def named(name: re.Pattern[str]) -> Callable[[Columns], bool]:
        return lambda x: says(name, table.names[x.first[0]])

    def is_summary(x: Columns) -> bool:
        """Such as max_power beside power. A peak beside a noise floor is the reading."""
        names = [
            table.names[y.first[0]] for y in (x, *found) if y is x or not named(words.SUMMARY)(y)
        ]
        own, *others = (_without(name, words.SUMMARY, words.MEAN) for name in names)
        is_beside = own in others or any(map(words.PLAIN_POWER.fullmatch, names))
        return named(words.SUMMARY)(x) and is_beside

    def is_only_in_db(x: Columns) -> bool:
        """Such as a gain or an EVM, beside a column that is named as a power."""
        name = words.DECIBELS.sub(" ", table.names[x.first[0]])
        has_own_claim = x.is_complex or x.first[0] in ports or _is_level(name)
        is_beside = any(named(words.POWER)(y) for y in found)
        return is_beside and not has_own_claim and not named(words.POWER)(x)

    def is_reflection(x: Columns) -> bool:
        return len(set(ports.get(x.first[0], "21"))) == 1

    has_s21 = any(ports.get(x.first[0]) == "21" for x in found)
    tests: dict[str, Callable[[Columns], bool]] = {
        "a note": lambda x: not any(is_numeric(table, c) for c in x.first),
        "constant": lambda x: all(is_constant(table, c) for c in x.all),
        "a counter": lambda x: all(is_counter(table, c) for c in x.all),
        "not what was received": named(words.NOT_RECEIVED),
        "a summary of readings": is_summary,
        "another quantity in dB": is_only_in_db,
        "not S21": lambda x: has_s21 and ports.get(x.first[0], "21") != "21",
        "a power beside complex samples": lambda x: (
            not x.is_complex and any(y.is_complex and not is_reflection(y) for y in found)
        ),
    }
    for reason, is_outranked in tests.items():
        if kept := [x for x in found if not is_outranked(x)]:
            reasons |= {c: reason for x in found if x not in kept for c in x.all}
            found = kept
    return sorted(found, key=lambda x: not words.PLAIN_POWER.fullmatch(table.names[x.first[0]]))


def _as_receivers(table: Table, found: list[Columns]) -> list[Meaning]:
    if len({x.form for x in found}) > 1 or any(len(x.first) > 1 for x in found):
        return []
    joined = found[0]._replace(
        first=[x.first[0] for x in found], second=[c for x in found for c in x.second]
    )
    names = joined.names(table) | {"receiver": refer(table, joined.first)}
    return [Meaning("For a receiver in each", names)]


def _is_one_form_twice(table: Table, first: Columns, second: Columns) -> bool:
    """Whether two readings could be one. Complex ones of one form may differ in their phases."""
    is_alike = first.is_complex and first.form == second.form
    return not is_alike and _agree(rough_level(table, first), rough_level(table, second))


def choose_reading(
    table: Table, chosen: Chosen, free: Sequence[int], predictor: Predictor | None
) -> tuple[Columns, Reasons]:
    """Return the one reading that stands among the ``free`` columns, and why others do not."""
    if (stated := _stated(table, chosen)) is not None:
        return stated, {}
    if given := chosen.get("received"):
        found = possible_readings(table, given) or [_unnamed(table, given)]
        if len({x.form for x in found}) == 1 and found[0].is_complex:
            first = [c for x in found for c in x.first]
            found = [Columns(found[0].form, first, [c for x in found for c in x.second])]
    else:
        found = possible_readings(table, free) or [_unnamed(table, free)]
    reasons: Reasons = {}
    best, *others = _narrow(table, found, reasons)
    for other in [x for x in others if _is_one_form_twice(table, best, x)]:
        reasons |= dict.fromkeys(other.all, "the same reading in another form")
        others.remove(other)
    if not others:
        return best, reasons
    found, hint, unnamed = [best, *others], "", []
    if predictor is not None:
        levels = [rough_level(table, x) for x in found]
        shares = [predictor.share_of_readings(x[:, None]) for x in levels]
        at = only_one(shares)
        is_read = all(np.isfinite(x).any() for x in levels)
        # Where the plainest name and the data disagree, the user should know.
        is_overruled = at != 0 and words.PLAIN_POWER.fullmatch(table.names[best.first[0]])
        is_clear = is_read and not is_overruled
        if at is not None and is_clear and not predictor.counts_elements(10 ** (levels[at] / 10)):
            best = found.pop(at)
            reason = f"the patterns do not predict it, but they do predict {best.label(table)}"
            return best, reasons | {c: reason for x in found for c in x.all}
        taken = {*reasons, *(c for x in found for c in x.all)}
        unnamed = [
            Columns("power", [c])
            for c in free
            if c not in taken and could_be_dbm(table, c) and not best.is_complex
        ]
        if any(shares):
            percents = ", ".join(f"{share:.0%}" for share in shares[:_MOST_OFFERED])
            hint = f" Of their variances, the patterns predict {percents}."
    raise Doubt(
        f"{table.path}: the reading could be in any of "
        f"{table.labels([x.first[0] for x in found])}.{hint}",
        [
            Meaning(f"For {x.label(table)}", x.names(table))
            for x in (found + unnamed)[:_MOST_OFFERED]
        ]
        + _as_receivers(table, found),
    )
