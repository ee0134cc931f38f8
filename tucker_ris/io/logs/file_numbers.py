"""The numbers in the names of a folder's files, by their values."""

import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# A name's numbers as they are usually written; with letters for signs and points, as in m1p5; and
# as whole ones, as in run1.10.
_SPELLINGS = (
    re.compile(r"([-+]*)(\d+(?:[.,]\d+)?)"),
    re.compile(r"([-+]+|(?<![a-z])(?:m|minus|n|neg|p|plus|pos)|)(\d+(?:[.,p]\d+)?)"),
    re.compile(r"([-+]*)(\d+)"),
)
_EVEN_STEPS = 0.25  # Of the usual step: names may round their numbers, and a gap is a whole step.
_FILLER = re.compile(r"[\W_]+")


class Series(NamedTuple):
    """Files whose names differ only in numbers, in the order of those, and the other files."""

    files: list[Path]
    numbers: NDArray[Any]  # (files, places): each number that changes, from the left.
    strays: list[Path]

    def gaps(self) -> NDArray[Any]:
        """Return the places of the files after which one number steps otherwise than usual."""
        steps = np.diff(self.numbers[:, 0])
        usual = np.quantile(steps, 0.5, method="lower")
        return np.flatnonzero((abs(steps - usual) > _EVEN_STEPS * usual) | (steps == 0))


def _template(path: Path, number: re.Pattern[str]) -> tuple[str, int]:
    words = _FILLER.sub("", number.sub("", path.stem.lower()))
    return words + path.suffix.lower(), len(number.findall(path.stem.lower()))


def _values(files: list[Path], number: re.Pattern[str]) -> NDArray[Any]:
    """Return the numbers. A hyphen that every name has after a word or a number is no sign."""
    places = []
    for found in zip(*(number.finditer(x.stem.lower()) for x in files), strict=True):
        follows_word = all(x.string[: x.start()][-1:].isalnum() for x in found)
        is_joint = follows_word and all(x[1].startswith("-") for x in found)
        signs = [-1 if re.search("[-mn]", x[1][is_joint:]) else 1 for x in found]
        if not any(x[1][:1] in ("", "p") for x in found) and found[0][1].isalpha():
            signs = [1] * len(signs)  # In m1, m2, m3 the letter is a name.
        places.append(np.multiply(signs, [float(re.sub("[,p]", ".", x[2])) for x in found]))
    return np.reshape(places, (len(places), len(files))).T


def _series(files: list[Path], number: re.Pattern[str]) -> Series:
    templates = {x: _template(x, number) for x in files}
    counts = Counter(templates.values())
    words, count = max(counts, key=lambda x: (counts[x], x[1]))
    members = [x for x in files if templates[x] == (words, count)]
    numbers = _values(members, number)
    # A system numbers only the copies of a name: Meas, then Meas (2), or Meas (1).
    bare = [x for x in files if templates[x] == (words, count - 1)]
    if len(bare) == 1 and numbers[:, -1].min() in (1, 2):
        first = np.append(_values(bare, number)[0], numbers[:, -1].min() - 1)
        members, numbers = bare + members, np.vstack([first, numbers])
    numbers = numbers[:, np.ptp(numbers, axis=0) > 0]
    order = np.lexsort(numbers.T[::-1]) if numbers.size else np.arange(len(members))
    ordered = [members[at] for at in order]
    return Series(ordered, numbers[order], sorted(set(files) - set(members)))


def _n_shared(texts: list[str]) -> int:
    """Count the characters with which all texts begin."""
    places = enumerate(zip(*texts, strict=False))
    return next((at for at, x in places if len(set(x)) > 1), min(map(len, texts)))


def lettered(files: list[Path]) -> list[Path] | None:
    """Order files that letters count without a gap: a, b, c, and after z perhaps aa, ab."""
    stems = [x.stem.lower() for x in files]
    start, end = _n_shared(stems), _n_shared([x[::-1] for x in stems])
    letters = [x[start : len(x) - end] for x in stems]
    if not all(re.fullmatch("[a-z]{1,3}", x) for x in letters):
        return None
    counts = [sum((ord(c) - ord("a") + 1) * 26**n for n, c in enumerate(x[::-1])) for x in letters]
    order = np.argsort(counts)
    return [files[at] for at in order] if (np.diff(np.sort(counts)) == 1).all() else None


def series_of(files: list[Path]) -> Series:
    """Read the names in the first spelling that makes them one even series, or as is usual."""
    found = [_series(files, number) for number in _SPELLINGS]
    single = (x for x in found if not x.strays and x.numbers.shape[1] == 1)
    return next((x for x in single if not len(x.gaps())), found[0])
