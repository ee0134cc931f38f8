"""The values of the readings' columns: powers in dBm, or complex samples."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import columns as words
from .cells import NO_READING, NUMBER, WITH_UNIT, complex_numbers, is_lost, real_numbers
from .columns import refer
from .doubts import Doubt, Meaning
from .table import Table

_IMPLAUSIBLE_DB = 300  # No receiver reads so many dB either way. Loggers write -999 for no reading.
HIGHEST_LEVEL_DB = 150  # Of a receiver that counts its dB up from zero.
_MOST_SKEW = 0.15  # Of the spread. Levels in dB have their mean below their median, powers above.
_SYMBOLS = "q r y z a f p n u μ m c d da h k G T"
_PREFIXES = "quecto ronto yocto zepto atto femto pico nano micro micro milli centi deci deca hecto "
_EXPONENTS = (-30, -27, -24, -21, -18, -15, -12, -9, -6, -6, -3, -2, -1, 1, 2, 3, 9, 12)
_DECADES = {"": 0, "mega": 6} | {  # MW is left to milli: it is how capitals spell mW.
    prefix: exponent
    for prefixes in (_SYMBOLS.lower(), _PREFIXES + "kilo giga tera")
    for prefix, exponent in zip(prefixes.split(), _EXPONENTS, strict=True)
}
_WATT = re.compile(
    rf"(?:(?<![^\W\d_])|(?<=power)|(?<=pwr))(db)?({'|'.join(_DECADES)})(w|watts?)(?![^\W\d_])", re.I
)
_LINEAR = re.compile(r"lin|volt|(?<![a-z])[mμu]?v(?:rms|pp)?(?![a-z])", re.I)
_FORMS = {
    "power": "powers in dBm",
    "power_mw": "powers in mW",
    "amplitude": "linear magnitudes",
    "complex": "complex samples",
    "real": "real and imaginary parts",
    "magnitude_db": "dB and phases",
    "magnitude": "linear magnitudes and phases",
}


class Columns(NamedTuple):
    """A reading in one of the forms, with a column or a pair of them for each of its parts."""

    form: str
    first: list[int]
    second: Sequence[int] = ()
    angle: str = ""  # The unit of the phases, if the user gave it.
    is_stated: bool = False

    @property
    def is_complex(self) -> bool:
        return self.form == "complex" or bool(self.second)

    @property
    def all(self) -> list[int]:
        return [*self.first, *self.second]

    def label(self, table: Table) -> str:
        return " with ".join(table.labels(x) for x in (self.first, self.second) if x)

    def names(self, table: Table) -> dict[str, str]:
        """Return the roles with which a user chooses this reading."""
        if self.form == "real":
            return {"real": refer(table, self.first), "imag": refer(table, self.second)}
        if self.angle:
            roles = {self.form: self.first, f"phase_{self.angle}": self.second}
            return {role: refer(table, columns) for role, columns in roles.items()}
        role = {"amplitude": "magnitude"}.get(self.form, self.form)
        return {"received" if self.is_complex else role: refer(table, sorted(self.all))}


def _watts(text: str) -> re.Match[str] | None:
    """Find a unit of power. In small letters, cw, hw and the like are abbreviations."""
    found = (x for x in _WATT.finditer(text) if x[3] != "w" or x[2].lower() in "fpnuμm")
    return next((x for x in found if x[0] not in ("CW", "HW", "FW", "fw")), None)


def is_power(cell: str) -> bool:
    """Whether a cell shows by its own unit that it is a power."""
    found = WITH_UNIT.fullmatch(cell)
    return found is not None and (found[2].lower() == "dbm" or _watts(found[2]) is not None)


def _has_no_reading(cell: str) -> bool:
    return is_lost(cell) or (
        re.fullmatch(NUMBER, cell, re.I) is not None
        and abs(float(cell.replace(",", "."))) >= NO_READING
    )


def _in_dbm(values: NDArray[Any], unit: re.Match[str] | None) -> NDArray[Any]:
    if unit is None:
        return values
    level = values if unit[1] else 10 * np.log10(np.where(values > 0, values, np.nan))
    return np.asarray(level + 10 * _DECADES[unit[2].lower()] + 30)


def _heading(table: Table, column: int) -> str:
    """Return a column's name, with the unit that a column of units gives."""
    for c, name in enumerate(table.names):
        if name.lower() in ("unit", "units") and _watts("".join(table.sample(c)[:1])):
            if not words.is_constant(table, c):
                raise table.error(f"{table.label(c)} changes. Give all powers in one unit.")
            return f"{table.names[column]} {table.columns[c][0]}"
    return table.names[column]


def _with_own_units(table: Table, column: int) -> NDArray[Any] | None:
    """Read a column whose every cell has a unit of power, as a meter's does when it ranges."""
    cells = table.columns[column]
    if not any(_watts(cell) for cell in table.sample(column)):
        return None
    units = ["dBm" if _has_no_reading(x) else (y := WITH_UNIT.fullmatch(x)) and y[2] for x in cells]
    kinds = {unit for unit in units if unit and (unit.lower() == "dbm" or _WATT.fullmatch(unit))}
    if kinds != set(units):
        return None
    with table.reading(column):
        values = real_numbers(cells, [*kinds])
    for kind in kinds:
        has_it = np.array(units) == kind
        values[has_it] = _in_dbm(values[has_it], _WATT.fullmatch(kind))
    return values


def _decibels(table: Table, column: int) -> tuple[NDArray[Any], str]:
    """Read a level in dB, and return the unit of power from which it was converted, if any."""
    if (values := _with_own_units(table, column)) is not None:
        return values, "each cell's unit"
    name = _heading(table, column)
    unit = _watts(name)
    if unit is not None and not unit[1]:
        is_negative = table.mostly(column, lambda cell: cell[0] == "-")
        unit = None if "db" in name.lower() or (is_negative and unit[0] == "pw") else unit
    values = table.numbers(column, (unit[0],) if unit else ("dBm", "dB"))
    if unit is not None and not unit[1] and (values < 0).any():
        raise table.cell_error((values < 0).argmax(), column, f"cannot be a power in {unit[0]}")
    if unit is None or unit[1]:
        values = np.where(abs(values) < _IMPLAUSIBLE_DB, values, np.nan)
    return _in_dbm(values, unit), unit[0] if unit else ""


def _check_scale(table: Table, found: Columns) -> None:
    """Ask about a level that has neither a unit nor a negative value, unless it looks like dB."""
    column = found.first[0]
    name, x = _heading(table, column), table.quantities(column)
    text = " ".join([name, *table.sample(column)])
    if x is None or words.DECIBELS.search(text) or _watts(text) or not (x := x[x == x]).size:
        return
    if (x[abs(x) < _IMPLAUSIBLE_DB] < 0).any() or (x < 0).all():
        return
    x = x[x >= 0] if (x >= 0).any() else x
    is_level = np.median(x) >= 1 and np.quantile(x, 0.9) <= HIGHEST_LEVEL_DB
    is_level &= x.mean() - np.median(x) <= _MOST_SKEW * x.std() or "rss" in name.lower()
    if is_level and words.POWER.search(name) and not _LINEAR.search(name):
        return
    forms = {"power": "dB", "power_mw": "linear powers", "amplitude": "linear magnitudes"}
    if found.second:
        forms = dict(zip(("magnitude_db", "power_mw", "magnitude"), forms.values(), strict=True))
        found = found._replace(angle=_radians(table, found)[1][:3])
    raise Doubt(
        f"{table.path}: {table.label(column)} has no unit, and no negative value.",
        [Meaning(f"For {x}", found._replace(form=form).names(table)) for form, x in forms.items()],
    )


def _each(read: Callable[[int], NDArray[Any]], columns: Sequence[int]) -> NDArray[Any]:
    return np.stack([read(c) for c in columns], axis=1)


def _radians(table: Table, found: Columns) -> tuple[NDArray[Any], str]:
    first = found.second[0]
    text = f"{table.names[first]} {table.columns[first][0]}"
    unit = found.angle or "rad" * bool(words.RADIANS.search(text))
    angles = _each(
        lambda c: table.numbers(c, ["rad"] if unit == "rad" else ["deg", "°"]), found.second
    )
    if unit == "rad":
        return angles, "radians"
    if not unit and not words.DEGREES.search(text) and not (abs(angles) > 2 * np.pi + 0.01).any():
        alone = Columns("power" if found.form == "magnitude_db" else "amplitude", found.first)
        raise Doubt(
            f"{table.path}: {table.label(first)} could be in degrees or in radians.",
            [
                Meaning("For radians", found._replace(angle="rad").names(table)),
                Meaning("For degrees", found._replace(angle="deg").names(table)),
                Meaning("If it is not the signal's phase", alone.names(table)),
            ],
        )
    return np.radians(angles), "degrees"


def read_values(table: Table, found: Columns) -> tuple[NDArray[Any], str]:
    """Return (rows, parts) complex samples or powers in dBm, and their form in words."""

    def written(column: int) -> NDArray[Any]:
        with table.reading(column) as cells:
            return complex_numbers(cells)

    if found.form == "power_mw" and _watts(_heading(table, found.first[0])):  # It says which watts.
        found = found._replace(form="magnitude_db" if found.second else "power")
    form = _FORMS[found.form]
    if found.form == "complex":
        return _each(written, found.first), form
    if found.form in ("power", "magnitude_db"):
        levels = [_decibels(table, c) for c in found.first]
        if not found.is_stated:
            _check_scale(table, found)
        first = np.stack([values for values, _ in levels], axis=1)
    else:
        first = _each(table.numbers, found.first)
    if found.form == "real":
        return first + 1j * _each(table.numbers, found.second), form
    if found.form == "power":
        return first, f"powers in {levels[0][1]}" if levels[0][1] else form
    if (found.form == "power_mw" or not found.second) and (first < 0).any():
        row, part = np.argwhere(first < 0)[0]
        raise table.cell_error(row, found.first[part], f"is negative, among {form}")
    if not found.second:
        decade = 20 if found.form == "amplitude" else 10
        return decade * np.log10(np.where(first > 0, first, np.nan)), form
    angles, unit = _radians(table, found)
    magnitude = 10 ** (first / 20) if found.form == "magnitude_db" else first
    if found.form == "power_mw":
        magnitude, form = np.sqrt(first), f"{form} and phases"
    return magnitude * np.exp(1j * angles), f"{form} in {unit}"


def level_db(values: NDArray[Any]) -> NDArray[Any]:
    """Return each row's total power, in which no phase of the radio shows."""
    power = np.nansum(abs(values) ** 2 if values.dtype.kind == "c" else 10 ** (values / 10), 1)
    return np.asarray(10 * np.log10(np.where(power > 0, power, np.nan)))
