"""The readings of a log: which columns hold them, in which form, and their values."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..containers.container import option
from . import columns as words
from .cells import COMPLEX, NUMBER, complex_numbers
from .columns import Chosen, families, natural, numbering, stem
from .table import Table

# No receiver reads so many dB either way. Loggers write -999, and SCPI 9.91e37, for "no reading".
_IMPLAUSIBLE_DB = 300
_LEAST_HERTZ = 1e5  # Smaller numbers without a unit are taken to count the subcarriers.
_WATTS_IN_DBM = {"w": 30, "watt": 30, "watts": 30, "mw": 0, "uw": -30, "μw": -30, "nw": -60}
_S_PARAMETER = re.compile(r"(?<![a-z])s(\d+)", re.I)
_FORMS = {
    "power": "powers in dBm",
    "complex": "complex samples",
    "real": "real and imaginary parts",
    "magnitude_db": "dB and phases",
    "magnitude": "linear magnitudes and phases",
}


class Columns(NamedTuple):
    """One of the forms, with a column for each subcarrier, or a pair of them."""

    form: str
    first: list[int]
    second: Sequence[int] = ()


class Readings(NamedTuple):
    values: NDArray[Any]  # (rows, F): complex samples, or real powers in dBm.
    numbers: NDArray[Any] | None  # (F,): what the names give for the subcarriers.
    in_hertz: bool
    description: str


def subcarrier_numbers(numbers: Any, has_unit: bool) -> tuple[NDArray[Any], bool]:
    """Return the numbers as an array, and whether they are frequencies in Hz."""
    return np.asarray(numbers), bool(has_unit or np.abs(numbers).max() >= _LEAST_HERTZ)


def _without(name: str, *roles: re.Pattern[str]) -> str:
    """Return what a name says beyond its role, such as its subcarrier."""
    for role in roles:
        name = role.sub(" ", name)
    return " ".join(re.findall(r"[^\W\d_]+|-?\d[\d.,]*", name.lower()))


def _one_family(table: Table, keys: dict[int, str], role: str) -> list[int]:
    """Return the one family of columns among the candidates. Of S-parameters, that is S21."""
    words_only = {c: key.lower().replace(" ", "") for c, key in keys.items()}
    ports = {x for key in keys.values() for x in _S_PARAMETER.findall(key.replace("s ", "s"))}
    is_single = len(ports) < 2 or not all(re.fullmatch("[1-4]{2}", x) for x in ports)
    if not is_single and "21" in ports:
        keys, is_single = {c: key for c, key in keys.items() if "s21" in words_only[c]}, True
    found = list(families({c: table.names[c] if key else "" for c, key in keys.items()}).values())
    if len(found) > 1 or not is_single:
        raise _ambiguous(table, [x[0] for x in found] if is_single else list(keys), role)
    return found[0]


def _ambiguous(table: Table, columns: list[int], role: str) -> Exception:
    name = table.names[columns[0]] or str(columns[0] + 1)
    return table.error(
        f"the reading could be in any of {table.labels(columns)}.",
        f"Choose with {option('names', role, name)}; a * in the name takes several columns.",
    )


def _pairs(
    table: Table, first: dict[int, str], second: dict[int, str], form: str
) -> Columns | None:
    """Match the columns of two roles by the rest of their names."""
    partner = {key: c for c, key in second.items()}
    matched = {c: key for c, key in first.items() if key in partner}
    if not matched:
        return None
    family = _one_family(table, matched, "received")
    keys = [first[c] for c in family]
    for side in (first, second):
        for c, key in side.items():
            is_kin = stem(key) == stem(keys[0]) and not _S_PARAMETER.match(key.replace(" ", ""))
            if (is_kin and key not in keys) or (key in keys and [*side.values()].count(key) > 1):
                raise table.error(f"{table.label(c)} does not pair with exactly one other column.")
    return Columns(form, family, [partner[key] for key in keys])


def _varies(table: Table, column: int) -> bool:
    return len(set(table.columns[column])) > 1 or len(table) == 1


def _polar(table: Table, names: dict[int, str]) -> Columns | None:
    roles = words.MAGNITUDE, words.POWER, words.PHASE
    phases = {c: x for c, x in names.items() if words.PHASE.search(x)}
    levels = {c: x for c, x in names.items() if c not in phases and _is_level(x)}
    if magnitudes := {c: x for c, x in levels.items() if not words.POWER.search(x)}:
        levels = magnitudes
    else:  # Beside a power, an angle is more likely the turntable's.
        phases = {c: x for c, x in phases.items() if "angle" not in x.lower()}
    if len(phases) == 1 and not _varies(table, *phases):  # A constant is a setting, not a reading.
        return None
    first, second = ({c: _without(x, *roles) for c, x in side.items()} for side in (levels, phases))
    found = _pairs(table, first, second, "magnitude")
    if found is None and len(levels) == len(phases) == 1 and "phase" in str(phases).lower():
        found = Columns("magnitude", [*levels], [*phases])
    if found is None:
        return None
    name = table.names[found.first[0]]
    is_db = bool(words.DECIBELS.search(name) or words.POWER.search(name))
    is_db = is_db or any(x[0] == "-" for c in found.first for x in table.sample(c))
    return found._replace(form="magnitude_db") if is_db else found


def _is_level(name: str) -> bool:
    is_named = words.POWER.search(name) or words.MAGNITUDE.search(name)
    return bool(is_named) and not words.NOT_RECEIVED.search(name)


def _is_numeric(table: Table, column: int) -> bool:
    return table.mostly(column, re.compile(NUMBER).match)


def is_counter(table: Table, column: int) -> bool:
    """Whether a column merely numbers the rows."""
    cells = table.columns[column]
    if len(cells) < 3 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    return bool((np.diff(np.array(cells, dtype=int)) > 0).all())


def _power(table: Table, names: dict[int, str]) -> Columns | None:
    levels = [c for c, name in names.items() if _is_level(name)]
    levels = levels or [c for c, name in names.items() if stem(name) == "#"]
    if not any(table.names):
        levels = [c for c in names if _is_numeric(table, c) and not is_counter(table, c)]
    for is_likelier in (
        lambda c: _is_numeric(table, c),
        lambda c: _varies(table, c),  # A constant one is a setting, such as the power sent.
        lambda c: words.POWER.search(names[c]),
        lambda c: words.PLAIN_POWER.fullmatch(names[c]),
    ):
        levels = [c for c in levels if is_likelier(c)] or levels
    numbered = numbering([names[c] for c in levels])
    is_band = numbered is not None and subcarrier_numbers(*numbered)[1]
    if len(levels) > 1 and not (is_band and len(families({c: names[c] for c in levels})) == 1):
        raise _ambiguous(table, levels, "power")
    return Columns("power", levels) if levels else None


def _stated(table: Table, chosen: Chosen) -> Columns | None:
    """Return the columns for which the user gave the form."""
    firsts = [role for role in ("power", "real", "magnitude_db", "magnitude") if chosen.get(role)]
    seconds = [role for role in ("imag", "phase_deg", "phase_rad") if chosen.get(role)]
    if not firsts and not seconds:
        return None
    if firsts == ["power"] and not seconds:
        return Columns("power", chosen["power"])
    if (
        (len(firsts), len(seconds)) != (1, 1)
        or (firsts == ["real"]) != (seconds == ["imag"])
        or len(chosen[firsts[0]]) != len(chosen[seconds[0]])
    ):
        raise table.error(
            "the columns that were named do not make one reading.",
            "Name power alone, real with imag, or magnitude_db or magnitude with phase_deg or "
            "phase_rad; a pair needs equally many columns.",
        )
    first, second = (
        sorted(chosen[role], key=lambda c: natural(table.names[c])) for role in firsts + seconds
    )
    return Columns("magnitude_db" if firsts == ["power"] else firsts[0], first, second)


def _find(table: Table, chosen: Chosen, taken: Sequence[int]) -> Columns:
    if (stated := _stated(table, chosen)) is not None:
        return stated
    free = chosen.get("received") or sorted(set(range(len(table.names))) - set(taken))
    names = {c: table.names[c] for c in free}
    if written := {c: names[c] for c in free if table.mostly(c, COMPLEX.fullmatch)}:
        family = [*written] if chosen.get("received") else _one_family(table, written, "received")
        kin = stem(names[family[0]])  # A null subcarrier may be written as a real zero.
        if "#" in kin and not _S_PARAMETER.search(names[family[0]]):
            family = [c for c in free if c in family or stem(names[c]) == kin]
        return Columns("complex", family)
    real, imaginary = (
        {c: _without(x, role) for c, x in names.items() if role.search(x)}
        for role in (words.REAL, words.IMAGINARY)
    )
    found = _pairs(table, real, imaginary, "real") or _polar(table, names) or _power(table, names)
    if found is None:
        raise table.error(
            "found no column of readings.",
            f"Name it with {option('names', 'power', 'NAME')}. For complex samples name received, "
            "or real and imag, or magnitude_db and phase_deg.",
        )
    return found


def _decibels(table: Table, column: int) -> NDArray[Any]:
    """Read a level in dB. A name may state another unit of power."""
    name = table.names[column].lower()
    unit = next((x for x in re.findall(r"[^\W\d_]+", name) if x in _WATTS_IN_DBM), None)
    if unit is not None and "db" not in name:
        watts = table.numbers(column, (unit,))
        if (watts < 0).any():
            raise table.cell_error((watts < 0).argmax(), column, f"cannot be a power in {unit}")
        return np.asarray(10 * np.log10(np.where(watts > 0, watts, np.nan)) + _WATTS_IN_DBM[unit])
    level = table.numbers(column, ("dBW",) if "dbw" in name else ("dBm", "dB"))
    return np.where(abs(level) < _IMPLAUSIBLE_DB, level + 30 * ("dbw" in name), np.nan)


def _radians(table: Table, columns: Sequence[int], chosen: Chosen) -> tuple[NDArray[Any], str]:
    name = table.names[columns[0]]
    in_radians = bool(chosen.get("phase_rad") or words.RADIANS.search(name))
    in_radians = in_radians and not chosen.get("phase_deg")
    units = ("rad",) if in_radians else ("deg", "°")
    angles = np.stack([table.numbers(c, units) for c in columns], axis=1)
    if in_radians:
        return angles, "radians"
    is_stated = chosen.get("phase_deg") or words.DEGREES.search(name + table.columns[columns[0]][0])
    if not is_stated and not (abs(angles) > 2 * np.pi + 0.01).any():
        raise table.error(
            f"{table.label(columns[0])} could be in degrees or in radians.",
            "Add the unit to its name. Or name the columns with --var, as magnitude_db and "
            "phase_deg or phase_rad; if it is not the signal's phase, name power alone.",
        )
    return np.radians(angles), "degrees"


def _values(table: Table, found: Columns, chosen: Chosen) -> tuple[NDArray[Any], str]:
    def each(read: Any, columns: Sequence[int]) -> NDArray[Any]:
        return np.stack([read(table, c) for c in columns], axis=1)

    def written(table: Table, column: int) -> NDArray[Any]:
        with table.reading(column) as cells:
            return complex_numbers(cells)

    form = _FORMS[found.form]
    if found.form == "complex":
        return each(written, found.first), form
    if found.form == "real":
        return each(Table.numbers, found.first) + 1j * each(Table.numbers, found.second), form
    if found.form == "power":
        name, power = table.names[found.first[0]], each(_decibels, found.first)
        is_linear = not words.POWER.search(name) and not words.DECIBELS.search(name)
        if is_linear and not chosen.get("power") and not (power < 0).any():
            raise table.error(
                f"{table.label(found.first[0])} has no unit, and no negative value.",
                f"If it is in dB, say so with {option('names', 'power', name or 'NUMBER')}.",
            )
        return power, form
    angles, unit = _radians(table, found.second, chosen)
    if found.form == "magnitude_db":
        magnitude = 10 ** (each(_decibels, found.first) / 20)
    else:
        magnitude = each(Table.numbers, found.first)
    return magnitude * np.exp(1j * angles), f"{form} in {unit}"


def read_readings(table: Table, chosen: Chosen, taken: Sequence[int]) -> Readings:
    """Read the readings from the columns that are not ``taken``, in the subcarriers' order."""
    found = _find(table, chosen, taken)
    values, form = _values(table, found, chosen)
    if np.isnan(values).all():
        raise table.error(f"{table.labels(found.first)} holds no reading.")
    source = " with ".join(table.labels(x) for x in (found.first, found.second) if x)
    description, names = f"{form}, from {source}", [table.names[c] for c in found.first]
    numbered = numbering(names)
    if numbered is None:
        is_family = len({stem(name) for name in names}) == 1 and len(set(names)) > 1
        if is_family and found.form != "power":
            raise table.error(
                f"the names of {table.labels(found.first)} differ in more than one number.",
                "A log holds one pair of antennas. Choose its columns, as in "
                f"{option('names', 'received', '*rx0*')}.",
            )
        return Readings(values, None, False, description)
    numbers, in_hertz = subcarrier_numbers(*numbered)
    order = np.argsort(numbers, kind="stable")
    return Readings(values[:, order], numbers[order], in_hertz, description)
