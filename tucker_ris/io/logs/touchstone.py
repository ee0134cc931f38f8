"""Reading one Touchstone file, of version 1 or 2.

scikit-rf converts the numbers. But its parser reads meaning into comments, takes the option line in
one order only, and does not check the rows. So it gets a plain version 2 text, which is made here
from the file's keywords, options and checked rows.
"""

import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import require
from ..._files import read_text
from ..containers.variable import FileFormatError
from .cells import NO_READING
from .doubts import Doubt, Meaning

# The choices on an option line, which may come in any order. The first of each is the default.
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))
_KEYWORD = re.compile(r"\[([^\]]*)\](.*)")
_NUMBERS_OF_ONE_PARAMETER = 3
_NUMBERS_OF_NOISE = 5


class _Parts(NamedTuple):
    options: list[str]
    keywords: dict[str, str]
    lines: list[tuple[int, list[str]]]  # Of network data, with their numbers in the file.


def _damaged(path: Path, cause: str) -> FileFormatError:
    return FileFormatError(f"{path} is cut off, or is no Touchstone file ({cause}).")


def _parts(path: Path) -> _Parts:
    parts, section, has_options = _Parts([], {}, []), "", False
    for number, whole in enumerate(read_text(path, "cp1252").rstrip("\0\x1a").split("\n"), 1):
        line = whole.partition("!")[0].strip().lower()
        keyword = _KEYWORD.match(line)
        name = re.sub(r"[\s_]+", " ", keyword[1].strip()) if keyword else ""
        if not line or (section == "begin information" and name != "end information"):
            continue
        if keyword:
            section, parts.keywords[name] = name, keyword[2].strip()
        elif line[0] == "#":
            parts.options.extend(() if has_options else line[1:].split())  # Only the first counts.
            has_options = True
        elif section in ("reference", "mixed-mode order") and "version" in parts.keywords:
            parts.keywords[section] += f" {line}"
        elif section not in ("noise data", "end"):
            parts.lines.append((number, line.split()))
    return parts


def _option_line(path: Path, parts: _Parts) -> str:
    chosen = [next((x for x in parts.options if x in known), known[0]) for known in _OPTIONS]
    rest = [x for x in parts.options if x not in chosen]
    if rest[:1] not in ([], ["r"]):
        raise _damaged(path, f"its option line has {rest[0]!r:.20}")
    # Version 1 gives Y, Z, G and H already divided by the reference.
    ohms = rest[1:2] or ["50"] if "version" in parts.keywords else ["1"]
    return " ".join(["#", *chosen, "r", *ohms])


def _is_noise(parts: _Parts, start: int, last_record: str) -> bool:
    """Whether the rest is noise data. Version 1 marks that only by a step back in frequency."""
    rest = range(start, len(parts.lines))
    is_short = all(len(parts.lines[at][1]) == _NUMBERS_OF_NOISE for at in rest)
    return is_short and float(parts.lines[start][1][0]) <= float(last_record.split()[0])


def _records(path: Path, parts: _Parts, size: int, ports: int) -> list[str]:
    """Return a line for each frequency, with ``size`` numbers. Each must begin on a new line."""
    is_version_1 = "version" not in parts.keywords
    records: list[str] = []
    record: list[str] = []
    for at, (number, numbers) in enumerate(parts.lines):
        if is_version_1 and ports == 2 and records and _is_noise(parts, at, records[-1]):
            break
        # In version 1 a line holds whole pairs, after the frequency if it is a record's first.
        is_split = is_version_1 and len(numbers) % 2 == bool(record)
        if is_split or len(record := record + numbers) > size:
            raise _damaged(path, f"line {number} does not fit rows of {size} numbers")
        if len(record) == size:
            records.append(" ".join(record))
            record = []
    stated = parts.keywords.get("number of frequencies", str(len(records)))
    if record or int(stated) != len(records):
        raise _damaged(path, "its last row is incomplete" if record else f"it states {stated} rows")
    return records


def _filled(record: str, ports: int, matrix: str) -> str:
    """Mirror an upper or a lower half, which early versions of scikit-rf cannot read."""
    frequency, *numbers = record.split()
    rows, columns = (np.triu_indices if matrix == "upper" else np.tril_indices)(ports)
    full = np.empty((ports, ports, 2), object)
    full[rows, columns] = full[columns, rows] = np.reshape(numbers, (-1, 2))
    return " ".join([frequency, *full.ravel()])


def _plain_text(path: Path, parts: _Parts, ports: int) -> str:
    keywords = parts.keywords
    matrix = keywords.get("matrix format", "full")
    size = 1 + (2 * ports**2 if matrix == "full" else ports * (ports + 1))
    if not (records := _records(path, parts, size, ports)):
        raise FileFormatError(f"{path} holds no sweep.")
    order = keywords.get("two-port data order", "21_12")
    if order not in ("12_21", "21_12") or matrix not in ("full", "upper", "lower"):
        raise _damaged(path, f"its matrix is {matrix!r:.20} in the order {order!r:.20}")
    lines = ["[Version] 2.0", _option_line(path, parts), f"[Number of Ports] {ports}"]
    lines += [f"[Two-Port Data Order] {order}"] * (ports == 2)
    if matrix != "full":
        records = [_filled(record, ports, matrix) for record in records]
    if len(keywords.get("reference", " ".join("0" * ports)).split()) != ports:
        raise _damaged(path, f"[Reference] needs {ports} numbers")
    lines += [f"[{x}] {keywords[x]}" for x in ("reference", "mixed-mode order") if x in keywords]
    return "\n".join([*lines, "[Network Data]", *records, "[End]", ""])


def _port_count(path: Path, parts: _Parts) -> int:
    named = re.fullmatch(r"\.s(\d+)p", path.suffix, re.I)
    return int(parts.keywords.get("number of ports") or (named[1] if named else "none"))


def read_touchstone(path: Path, parameter: str) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return a file's (F,) frequencies, and one S-parameter at each: by default, S21."""
    if not (wanted := re.fullmatch(r"s([1-9])([1-9])", parameter.strip() or "S21", re.I)):
        raise ValueError(
            f"For Touchstone files, received names one such as S21, got {parameter!r}."
        )
    # Not skrf.Network, which would first try to unpickle the file.
    parser = require("skrf.io.touchstone", "touchstone", "Reading Touchstone files").Touchstone
    parts, to, source = _parts(path), int(wanted[1]) - 1, int(wanted[2]) - 1
    is_one_trace = "version" not in parts.keywords and path.suffix.lower() == ".s2p"
    is_one_trace &= {len(x) for _, x in parts.lines} == {_NUMBERS_OF_ONE_PARAMETER}
    if is_one_trace and not parameter:
        raise Doubt(
            f"{path} has three columns, so it holds one S-parameter, and does not say which.",
            [Meaning("If that is the link's transmission", {"received": "S21"})],
        )
    try:
        ports = 1 if is_one_trace else _port_count(path, parts)
        stream = io.StringIO(_plain_text(path, parts, ports))
        stream.name = f"sweep.s{ports}p"
        frequencies, matrices = parser(stream).get_sparameter_arrays()
    except FileFormatError:
        raise
    except Exception as error:
        raise _damaged(path, " ".join(str(error).split())[:120] or type(error).__name__) from None
    if not is_one_trace and max(to, source) >= ports:
        other = "S21" if ports > 1 else "S11"
        raise Doubt(
            f"{path} has {ports} port(s), so no {wanted[0].upper()}.",
            [Meaning(f"For {other}", {"received": other})],
        )
    values = matrices[:, 0, 0] if is_one_trace else matrices[:, to, source]
    return frequencies, np.where(abs(values) < NO_READING, values, np.nan)
