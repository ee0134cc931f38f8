"""Reading an element's measured responses."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._files import PathLike, as_path
from ..containers.container import open_container
from ..containers.variable import DEFAULT_MAX_BYTES
from .table_reader import read_table

_FORMS = (("magnitude_db", "phase_deg"), ("magnitude", "phase_deg"), ("real", "imag"))
_UNITS = {"magnitude_db": ("dB",), "phase_deg": ("deg", "°")}


def _word(name: str) -> str:
    """Return a column's name as in the forms. A row of units may have repeated its unit."""
    return "_".join(dict.fromkeys(re.findall(r"[^\W_]+", name.lower())))


def _count_names(cells: list[str]) -> int:
    return sum(any(_word(cell) in form for form in _FORMS) for cell in cells)


def load_states(path: PathLike, max_bytes: float | str = DEFAULT_MAX_BYTES) -> NDArray[Any]:
    """Read a table with a row for each state, or the variable ``states`` of an array file."""
    if as_path(path).suffix.lower() in (".npz", ".mat"):
        with open_container(path, max_bytes) as file:
            return file.read(file.locate("states", ["states"], (), None))["states"].ravel()
    table = read_table(path, max_bytes, _count_names)
    names = [_word(name) for name in table.names]
    form = next((form for form in _FORMS if set(form) <= set(names)), None)
    if form is None:
        forms = ", or ".join(" and ".join(form) for form in _FORMS)
        raise table.error(f"it needs a line that names its columns: {forms}.")
    if table.is_cut_off:  # A log can spare a row, but a table of states cannot.
        raise table.error("its last row is cut off. If it is whole, end it with a line break.")
    first, second = (table.numbers(names.index(name), _UNITS.get(name, ())) for name in form)
    for name, values in zip(form, (first, second), strict=True):
        if np.isnan(values).any():
            raise table.cell_error(np.isnan(values).argmax(), names.index(name), "is not a number")
    if form[0] == "real":
        return np.asarray(first + 1j * second)
    magnitude = 10 ** (first / 20) if form[0] == "magnitude_db" else first
    return np.asarray(magnitude * np.exp(1j * np.radians(second)))
