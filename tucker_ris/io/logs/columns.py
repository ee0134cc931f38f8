"""What the names of a log's columns say, and the columns that a user names."""

import fnmatch
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

from ..._checks import check_keys
from .cells import is_value
from .table import Table

Chosen = dict[str, list[int]]

HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_ROLES = ("pattern", "index", "frequency", "power", "received", "real", "imag")
_ROLES_IN_POLAR_FORM = ("magnitude_db", "magnitude", "phase_deg", "phase_rad")
_AS_IN_ARRAY_FILES = {"patterns": "pattern", "power_dbm": "power", "frequencies": "frequency"}


def _words(alone: str, anywhere: str = "") -> re.Pattern[str]:
    """Match short words only if no letter touches them, and long ones within a name too."""
    return re.compile(f"{anywhere}{'|' * bool(anywhere)}(?<![a-z])(?:{alone})(?![a-z])", re.I)


PATTERN = _words("cfg|code|states?|bits?|hex|mask|ris", "pattern|config|codeword|codebook|setting")
ELEMENT = _words("e|el|elem|bit|ris|state|cell|pixel|diode|pin", r"element|^r(ow)?\W?\d+.?c")
COUNTER = _words("n|k|i|no|nr|id|idx|num|row|step|block|#", "index|number")
FREQUENCY = _words("f|subcarrier|sc|tone", "freq")
REAL = _words("re|i", "in.?phase|(?:real|(?-i:Re))(?:.?part|(?![a-z]))")
IMAGINARY = _words("im|q", "quadrature|(?:imag(?:inary)?|(?-i:Im))(?:.?part|(?![a-z]))")
POWER = _words("rss|prx?|level", "power|pwr|rssi|rsrp|dbm|strength|^p$")
PLAIN_POWER = re.compile(r"((rx|received)[\W_]*)?(power|rssi)[\W_]*(dbm)?\W*", re.I)
MAGNITUDE = _words("db|mag|amp|ampl|abs|lin|linear", "magnitude|amplitude|logmag")
PHASE = _words("ph|pha|ang|arg|deg|degrees?|rad|radians?", "phase|angle|°(?!c)")
NOT_RECEIVED = _words(
    "tx|ptx|set|ref|gen|agc|snr|sinr|std", "transmit|noise|^tx|generator|thresh|loss|atten"
)
DECIBELS = re.compile("db|logmag", re.I)
DEGREES, RADIANS = re.compile("deg|°", re.I), _words("rad|radians?")

_NUMBERED = re.compile(r"(-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[ _(\[]*([kmgt]?hz)?", re.I)


def stem(name: str) -> str:
    """Return a name without its numbers: what the columns of one family share."""
    return "".join(re.findall(r"[^\W_]+|#", _NUMBERED.sub("#", name.lower())))


def families(names: Mapping[int, str]) -> dict[str, list[int]]:
    """Gather columns whose names differ only in their numbers."""
    found: dict[str, list[int]] = {}
    for column, name in names.items():
        found.setdefault(stem(name), []).append(column)
    return found


def natural(name: str) -> list[tuple[int, str]]:
    """A key that sorts ``e2`` before ``e10``."""
    parts = re.findall(r"\d+|\D+", name.lower())
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in parts]


def numbering(names: Sequence[str]) -> tuple[list[float], bool] | None:
    """Return the one number in which names differ, in Hz if it has a unit, and whether it has."""
    found = [_NUMBERED.findall(name) for name in names]
    if len({len(numbers) for numbers in found}) > 1:
        return None
    varying = [place for place in zip(*found, strict=True) if len(set(place)) > 1]
    if len(varying) != 1:
        return None
    values = [float(x.replace(",", ".")) * HERTZ[unit.lower()] for x, unit in varying[0]]
    if all(re.search(r"[a-z]-\d", name, re.I) for name in names) and max(values) <= 0:
        values = [abs(x) for x in values]  # As in sc-1 and sc-2, the hyphen is no sign.
    return values, all(unit for _, unit in varying[0])


def _select(table: Table, role: str, wanted: str) -> list[int]:
    """Find columns by a name, by a name with ``*``, by their number, or as ``FIRST:LAST``."""

    def matching(text: str) -> list[int]:
        text, lower = text.strip().lower(), [name.lower() for name in table.names]
        wildcard = text.replace("[", "[[]")
        for found in (
            [c for c, name in enumerate(table.names) if name == wanted],
            [c for c, name in enumerate(lower) if fnmatch.fnmatchcase(name, wildcard)],
            [c for c, name in enumerate(lower) if name.startswith(f"{text} (")],  # Its unit.
            [c for c in range(len(lower)) if text == str(c + 1)],
        ):
            if found:
                return found
        return []

    if found := matching(wanted):
        return found
    first, _, last = wanted.partition(":")
    if last and matching(first) and matching(last):
        ends = sorted((matching(first)[0], matching(last)[-1]))
        return list(range(ends[0], ends[1] + 1))
    raise table.error(
        f"no column matches {wanted!r}, which was given for {role}.",
        "Give a name, a name with *, a column's number from 1, or a range such as 3:18.",
    )


def admit_names(names: Mapping[str, str | None] | None) -> dict[str, str]:
    """Return the user's names by their roles. An empty one says that no column has that role."""
    given = {_AS_IN_ARRAY_FILES.get(key, key): x for key, x in dict(names or {}).items()}
    checked = check_keys("names (--var), for a log", given, (*_ROLES, *_ROLES_IN_POLAR_FORM))
    return {role: "" if name is None else str(name) for role, name in checked.items()}


def chosen_columns(table: Table, names: Mapping[str, str]) -> Chosen:
    return {role: _select(table, role, name) if name else [] for role, name in names.items()}


def name_counter(given: Iterable[str]) -> Callable[[list[str]], int]:
    """Return the test for a log's header: how many of its cells are names that we know."""
    own = {name.lower() for name in given if name and not name.isdecimal()}
    known = (PATTERN, POWER, MAGNITUDE, PHASE, REAL, IMAGINARY)

    def count(cells: list[str]) -> int:
        if len(cells) > 2 and cells in (
            [str(n + base) for n in range(len(cells))] for base in (0, 1)
        ):
            return len(cells)  # Columns that are merely numbered.
        if len(cells) > 1 and all(re.fullmatch(r"e\d+", cell, re.I) for cell in cells):
            return len(cells)  # These would pass for hexadecimal.
        words = [cell for cell in cells if not is_value(cell)]
        stems = Counter(stem(x) for x in set(words) if x[0].isalpha() and x[-1].isdigit())
        return sum(
            x.lower() in own or stems[stem(x)] > 2 or any(name.search(x) for name in known)
            for x in words
        )

    return count
