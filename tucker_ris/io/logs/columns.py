"""What the names of a log's columns say, and the columns that a user names."""

import fnmatch
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._checks import check_keys
from ..containers.variable import FileFormatError
from .cells import COMPLEX, WITH_UNIT, is_value
from .table import Table

Chosen = dict[str, list[int]]

HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
LEAST_HERTZ = 1e5  # Smaller numbers without a unit are taken to count the subcarriers.
# With the units of their phases.
PATTERN_ROLES = {"pattern": "", "pattern_decimal": "", "pattern_deg": "deg", "pattern_rad": "rad"}
AXIS_ROLES = ("frequency", "subcarrier", "receiver", "repeat")
FIRST_ROLES = ("power", "power_mw", "real", "magnitude_db", "magnitude")
SECOND_ROLES = ("imag", "phase_deg", "phase_rad")
_ROLES = (*PATTERN_ROLES, "index", "received", *FIRST_ROLES, *SECOND_ROLES, *AXIS_ROLES, "ignore")
# In place of a column, this stands for how often a row's pattern has come before.
REPETITION = "repetition"
LEAST_CARRIER, _WIDEST_BAND = 1e8, 10  # In Hz, and as the ratio of its ends.
_AS_IN_ARRAY_FILES = {"patterns": "pattern", "power_dbm": "power", "frequencies": "frequency"}


def _words(alone: str, anywhere: str = "") -> re.Pattern[str]:
    """Match short words only if no letter touches them, and long ones within a name too."""
    return re.compile(f"{anywhere}{'|' * bool(anywhere)}(?<![a-z])(?:{alone})(?![a-z])", re.I)


PATTERN = _words("cfg|code|states?|bits?|hex|mask|ris", "pattern|config|codeword|codebook|setting")
ELEMENT = _words("e|el|elem|bit|ris|state|cell|pixel|diode|pin", r"element|^r(ow)?\W?\d+.?c")
COUNTER = _words("n|k|i|no|nr|id|idx|num|row|step|block|#", "index|number")
BEAM = _words("beam|entry|cw|cb", "beam.?(?:i|n)")
FREQUENCY = _words("f|sub.?carriers?|sc|tones?|bin|[kmgt]?hz", "freq|subcarrier")
RECEIVER = _words("rx|ue|users?|ant|pos|loc|probe|node|sta", "receiver|antenna|position|location")
PLACE = _words(
    "x|y|z|az|el|theta|phi|port|deg", "angle|azimuth|elevation|distance|height|turntable"
)
REPEAT = _words(
    "reps?|runs?|pass|trial|shot|take|try|round|loop|cycle",
    "repe[at]|iter|sweep|sample|session|batch|scan|capture",
)
TIME = _words("t|ts|ms|us|sec|seconds?|utc|day|hour|minute", "time|date|elapsed|epoch|clock")
CONDITION = _words("rh|v?bat", "temp|humid|pressure|°c|celsius|battery")
SETTING = _words("tx|ptx|att|gain|pol", "atten|transmit|^tx|polari[sz]")
NOTE = _words("log", "note|comment|remark")
CHECK = _words("crc|sha|md|mac|uu?id|addr|flags?", "checksum|hash|address|serial|status|parity")
MEAN = _words("avg|mean|rms|median", "average")
SUMMARY = _words("max|min|peak|best|prev|last|next|std|var|delta|diff", "previous|maximum|minimum")
REAL = _words("re|i", "in.?phase|(?:real|(?-i:Re))(?:.?part|(?![a-z]))")
IMAGINARY = _words("im|q", "quadrature|(?:imag(?:inary)?|(?-i:Im))(?:.?part|(?![a-z]))")
POWER = _words(
    "rss|prx?|level|[fpnuμm]w|(?-i:[afpnuμmk]?W)(?=[)\\]]?$)",
    "power|pwr|rssi|rsrp|dbm|strength|watt|^p$",
)
PLAIN_POWER = re.compile(r"((rx|received)[\W_]*)?(power|rssi)[\W_]*(dbm)?\W*", re.I)
MAGNITUDE = _words("db|mag|amp|ampl|abs|lin|linear", r"magnitude|amplitude|logmag|\|")
S_PARAMETER = re.compile(r"(?<![a-z])s ?(\d+)", re.I)
PHASE = _words("ph|pha|ang|arg|deg|degrees?|rad|radians?", "phase|angle|°(?!c)")
NOT_RECEIVED = _words(
    "tx|ptx|set|ref|gen|agc|snr|sinr|rsrq|evm|std|dc|psu|vdd|vcc|bias",
    "transmit|noise|floor|^tx|generator|thresh|loss|atten|supply|consum|battery",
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


class Numbering(NamedTuple):
    """A number in which the names of a family differ."""

    values: list[float]  # In Hz, if it has a unit.
    has_unit: bool
    before: str  # The text between it and the numbers on either side.
    after: str


def numberings(names: Sequence[str]) -> list[Numbering]:
    """Return each number in which names differ, if they all hold equally many."""
    found = [_NUMBERED.findall(name) for name in names]
    if len({len(numbers) for numbers in found}) > 1:
        return []
    texts, varying = _NUMBERED.split(names[0])[::3], []
    for at, place in enumerate(zip(*found, strict=True)):
        values = [float(x.replace(",", ".")) * HERTZ[unit.lower()] for x, unit in place]
        if texts[at][-1:].isalpha() and all(x[0] == "-" for x, _ in place):
            values = [abs(x) for x in values]  # As in sc-1 and sc-2, the hyphen is no sign.
        if len(set(values)) > 1:
            varying.append(Numbering(values, all(x for _, x in place), *texts[at : at + 2]))
    return varying


def are_hertz(values: Iterable[float], has_unit: bool = False) -> bool:
    return has_unit or max(map(abs, values)) >= LEAST_HERTZ


def states_frequency(name: str) -> bool:
    numbers = _NUMBERED.findall(name)
    return any(are_hertz([float(x.replace(",", "."))], bool(unit)) for x, unit in numbers)


def says(words: re.Pattern[str], name: str) -> bool:
    """Whether a name has one of some words, which capitals may set apart, as in ``rxPos``."""
    return bool(words.search(name) or words.search(re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", name)))


def is_numeric(table: Table, column: int) -> bool:
    return table.mostly(column, lambda x: WITH_UNIT.fullmatch(x) or COMPLEX.fullmatch(x))


def is_constant(table: Table, column: int) -> bool:
    cells = table.columns[column]
    return len(cells) > 1 and cells.count(cells[0]) == len(cells)


def is_counter(table: Table, column: int) -> bool:
    """Whether a column merely numbers the rows."""
    cells = table.columns[column]
    if len(cells) < 3 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    return bool((np.diff(np.fromiter(map(int, cells), int)) > 0).all())


def _select(table: Table, role: str, wanted: str) -> list[int]:
    """Find columns by a name, which may have a ``*``, a number, ``FIRST:LAST``, or a list."""

    def matching(given: str) -> list[int]:
        text, lower = given.strip().lower(), [name.lower() for name in table.names]
        wildcard = text.replace("[", "[[]")
        for found in (
            [c for c, name in enumerate(table.names) if name == given.strip()],
            [c for c, name in enumerate(lower) if fnmatch.fnmatchcase(name, wildcard)],
            [c for c, name in enumerate(lower) if name.startswith(f"{text} (")],  # Its unit.
            [c for c in range(len(lower)) if text.removeprefix("#") == str(c + 1)],
        ):
            if found:
                return found
        return []

    if found := matching(wanted):
        return found
    if "," in wanted:
        parts = (_select(table, role, part) for part in wanted.split(",") if part.strip())
        return list(dict.fromkeys(c for part in parts for c in part))
    if role in AXIS_ROLES and wanted.strip() == REPETITION:
        return [len(table.names)]
    first, _, last = wanted.partition(":")
    if last and matching(first) and matching(last):
        ends = sorted((matching(first)[0], matching(last)[-1]))
        return list(range(ends[0], ends[1] + 1))
    raise table.error(
        f"no column matches {wanted!r}, which was given for {role}.",
        "Give a name, a name with *, a column's number from 1, a range such as 3:18, or "
        "several of these with commas.",
    )


def refer(table: Table, columns: Sequence[int]) -> str:
    """Return the words with which a user names exactly these columns, in this order."""
    if list(columns) == [len(table.names)]:
        return REPETITION
    is_run = len(columns) > 2 and (np.diff(columns) == 1).all()
    ends, joint = ((columns[0], columns[-1]), ":") if is_run else (columns, ",")
    names = [table.names[c] for c in ends]
    starred = re.sub(r"\*+", "*", _NUMBERED.sub("*", names[0]))
    choices = [starred] * (len(columns) > 2) + [joint.join(names)]
    for text in [*(choices if all(names) else ()), joint.join(str(c + 1) for c in ends)]:
        with suppress(FileFormatError):
            is_plain = text.isprintable() and "," not in "".join(names) * (text in choices)
            if is_plain and _select(table, "", text) == list(columns):
                return text
    return joint.join(f"#{c + 1}" for c in ends)


def admit_names(names: Mapping[str, str | None] | None) -> dict[str, str]:
    """Return the user's names by their roles. An empty one says that no column has that role."""
    given = {_AS_IN_ARRAY_FILES.get(key, key): x for key, x in dict(names or {}).items()}
    checked = check_keys("names (--var), for a log", given, _ROLES)
    return {role: "" if name is None else str(name) for role, name in checked.items()}


def chosen_columns(table: Table, names: Mapping[str, str]) -> Chosen:
    return {role: _select(table, role, name) if name else [] for role, name in names.items()}


def _are_frequencies(cells: list[str]) -> bool:
    """Whether cells rise through one band, as only the names of subcarriers do."""
    if not all(found := [_NUMBERED.fullmatch(cell) for cell in cells]):
        return False
    values = np.array(
        [float(x[1].replace(",", ".")) * HERTZ[(x[2] or "").lower()] for x in found if x]
    )
    is_bits = all(set(cell) <= set("01") for cell in cells)
    is_band = LEAST_CARRIER <= values[0] <= values[-1] <= _WIDEST_BAND * values[0]
    return bool(is_band and not is_bits and (np.diff(values) >= 0).all())


def _are_elements(cells: list[str]) -> bool:
    """Whether cells are names such as e0, e1, e2 or d1, d2, d3, in any order."""
    if not all(re.fullmatch(rf"{re.escape(cells[0][:1])}\d+", cell) for cell in cells):
        return False
    numbers = sorted(int(cell[1:]) for cell in cells)
    is_run = len(cells) > 2 and numbers[0] < 2 and (np.diff(numbers) == 1).all()
    return cells[0][0] in "eE" or bool(cells[0][0].isalpha() and is_run)


def name_counter(given: Iterable[str]) -> Callable[[list[str]], int]:
    """Return the test for a log's header: how many of its cells are names that we know."""
    own = {name.lower() for name in given if name and not name.isdecimal()}
    known = (PATTERN, POWER, MAGNITUDE, PHASE, REAL, IMAGINARY)

    def count(cells: list[str]) -> int:
        if len(cells) > 2 and cells in (
            [str(n + base) for n in range(len(cells))] for base in (0, 1)
        ):
            return len(cells)  # Columns that are merely numbered.
        words, values = [x for x in cells if not is_value(x)], list(filter(is_value, cells))
        # These names would pass for hexadecimal, or for numbers.
        if len(values) > 1 and (
            _are_elements([x for x in values if not x.isalpha()] or values)
            or _are_frequencies(values)
        ):
            return len(cells)
        stems = Counter(stem(x) for x in set(words) if x[0].isalpha() and x[-1].isdigit())
        return sum(
            x.lower() in own or stems[stem(x)] > 2 or any(name.search(x) for name in known)
            for x in words
        )

    return count
