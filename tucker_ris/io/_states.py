"""Reading an element's measured responses."""

import csv
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files import PathLike, as_path, read_text
from ._container import open_container
from ._variable import DEFAULT_MAX_BYTES, FileFormatError

_FORMS = (("magnitude_db", "phase_deg"), ("magnitude", "phase_deg"), ("real", "imag"))
_COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # But not a spreadsheet's #VALUE!.


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]


def _header(lines: list[str]) -> tuple[int, str, tuple[str, str], list[int]] | None:
    """Find the line that names the columns, even in a comment: its place, delimiter and columns."""
    for at, line in enumerate(lines):
        for delimiter in ",;\t":
            names = [re.sub(r"\W+", "_", x.lower()).strip("_") for x in _cells(line, delimiter)]
            for form in _FORMS:
                if set(form) <= set(names):
                    return at, delimiter, form, [names.index(name) for name in form]
    return None


def load_states(path: PathLike, max_bytes: float | str = DEFAULT_MAX_BYTES) -> NDArray[Any]:
    """Read a table with a row for each state, or the variable ``states`` of an array file."""
    if as_path(path).suffix.lower() in (".npz", ".mat"):
        with open_container(path, max_bytes) as file:
            return file.read(file.locate("states", ["states"], (), None))["states"].ravel()
    lines = read_text(path).split("\n")
    if (found := _header(lines)) is None:
        forms = ", or ".join(" and ".join(form) for form in _FORMS)
        raise FileFormatError(f"{path} needs a line that names its columns: {forms}.")
    at, delimiter, form, columns = found
    rows: list[list[float]] = []
    for number, line in enumerate(lines[at + 1 :], at + 2):
        cells = _cells(line, delimiter)
        is_units = not rows and not re.search(r"\d", line)
        if not any(cells) or is_units or _COMMENT.match(cells[0]):
            continue
        try:  # A spreadsheet may write a decimal comma, and a document a true minus sign.
            rows.append([float(cells[n].replace(",", ".").replace("−", "-")) for n in columns])
        except (ValueError, IndexError):
            raise FileFormatError(
                f"{path}: line {number} needs a number under {' and '.join(form)}, but is "
                f"{line[:60]!r}."
            ) from None
    first, second = np.reshape(rows, (-1, 2)).T
    if form[0] == "real":
        return np.asarray(first + 1j * second)
    magnitude = 10 ** (first / 20) if form[0] == "magnitude_db" else first
    return np.asarray(magnitude * np.exp(1j * np.radians(second)))
