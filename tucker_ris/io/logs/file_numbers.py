"""The numbers in the names of a folder's files, by their values."""

import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_NUMBER = re.compile(r"([-+]*)(\d+(?:[.,]\d+)?)")
_FILLER = re.compile(r"[\W_]+")


class Series(NamedTuple):
    """Files whose names differ only in numbers, in the order of those, and the other files."""

    files: list[Path]
    numbers: NDArray[Any]  # (files, places): each number that changes, from the left.
    strays: list[Path]


def _template(path: Path) -> tuple[str, int]:
    words = _FILLER.sub("", _NUMBER.sub("", path.stem.lower()))
    return words + path.suffix.lower(), len(_NUMBER.findall(path.stem))


def _values(files: list[Path]) -> NDArray[Any]:
    """Return the numbers. A hyphen that every name has after a word or a number is no sign."""
    places = []
    for found in zip(*(_NUMBER.finditer(x.stem) for x in files), strict=True):
        follows_word = all(x.string[: x.start()][-1:].isalnum() for x in found)
        is_joint = follows_word and all(x[1].startswith("-") for x in found)
        signs = [-1 if "-" in x[1][is_joint:] else 1 for x in found]
        places.append(np.multiply(signs, [float(x[2].replace(",", ".")) for x in found]))
    return np.reshape(places, (len(places), len(files))).T


def series_of(files: list[Path]) -> Series:
    templates = {x: _template(x) for x in files}
    counts = Counter(templates.values())
    words, count = max(counts, key=lambda x: (counts[x], x[1]))
    members = [x for x in files if templates[x] == (words, count)]
    numbers = _values(members)
    # A system numbers only the copies of a name: Meas, then Meas (2), or Meas (1).
    bare = [x for x in files if templates[x] == (words, count - 1)]
    if len(bare) == 1 and numbers[:, -1].min() in (1, 2):
        first = np.append(_values(bare)[0], numbers[:, -1].min() - 1)
        members, numbers = bare + members, np.vstack([first, numbers])
    numbers = numbers[:, np.ptp(numbers, axis=0) > 0]
    order = np.lexsort(numbers.T[::-1]) if numbers.size else np.arange(len(members))
    ordered = [members[at] for at in order]
    return Series(ordered, numbers[order], sorted(set(files) - set(members)))
