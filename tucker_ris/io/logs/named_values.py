"""Lines that name each of their values, as a console's ``rssi=-42`` and JSON lines do."""

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from .text_rows import HEAD, Row, lines_of

_PAIR = re.compile(
    r"(?<![\w.])([^\W\d][\w.]*)\s*=\s*"
    r"""("[^"]*"|\[[^=]*\]|\([^=]*\)|[^\s;]+?(?=[,;]?(?:\s|$)|[,;][^\W\d][\w.]*=))"""
    r"(?: (dBm?|[afpnuμm]?W|[kMG]?Hz|deg|rad)(?![\w=]))?"
)


def _flattened(value: Any, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flattened(inner, f"{name}.{key}" if name else key)
    else:
        yield name, value if isinstance(value, str) else json.dumps(value)


def _values(line: str) -> dict[str, str]:
    if not line.lstrip().startswith("{"):
        return {name: f"{x.strip(chr(34))} {unit}".strip() for name, x, unit in _PAIR.findall(line)}
    try:
        return dict(_flattened(json.loads(line.strip().removesuffix(",")), ""))
    except (ValueError, RecursionError):
        return {}


def names_of_values(text: str) -> list[str]:
    """Return the names that most lines give to their values. A table has none."""
    lines = [x for x in itertools.islice(lines_of(text), HEAD) if x.strip()]
    counts = Counter(name for x in lines if "=" in x or "{" in x for name in _values(x))
    names = [name for name, count in counts.items() if 2 * count > len(lines)]
    # A table's notes may name values too. But it has a header, with as many cells as its rows.
    widths = [len(re.findall(r"[,;\t|]", x)) for x in lines] if len(names) > 1 else [0]
    usual = Counter(widths).most_common(1)[0][0]
    is_table = usual and any(
        n == usual for n, x in zip(widths, lines, strict=True) if "=" not in x and "{" not in x
    )
    return [] if is_table or len(names) < 2 else names


def named_rows(text: str, names: list[str]) -> Iterator[Row]:
    """Yield a header, and a row for each line. One with few of the names counts as a comment."""
    yield Row(0, names)
    for number, line in enumerate(lines_of(text), 1):
        values = _values(line)
        if 2 * sum(name in values for name in names) > len(names):
            yield Row(number, [values.get(name, "") for name in names])
        elif line.strip():
            yield Row(number, ["#"], "#")
