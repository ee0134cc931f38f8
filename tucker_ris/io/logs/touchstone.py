"""Reading a folder of Touchstone files, one for each pattern, through scikit-rf."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import require
from ..._files import read_text
from ..containers.variable import LIMIT_HINT, FileFormatError, over_limit
from .columns import natural
from .readings import Readings

_SUFFIX = re.compile(r"\.(s\d+p|ts)", re.I)
_NUMBERS_OF_TWO_PORTS = 9  # A frequency, and four complex parameters. A row of noise data has 5.
_SAME_FREQUENCY = 1e-9  # Relative. Files round a frequency differently in different units.


def touchstone_files(folder: Path) -> list[Path]:
    """Return a folder's Touchstone files in natural order, in which 2 comes before 10."""
    files = (x for x in folder.iterdir() if _SUFFIX.fullmatch(x.suffix) and x.name[0] != ".")
    return sorted(files, key=lambda x: natural(x.name))


def _segments(text: str) -> list[str]:
    """Split a sweep where its frequency steps back, since there a parser expects noise data."""
    head: list[str] = []
    parts: list[list[str]] = [[]]
    last = -np.inf
    for line in text.split("\n"):
        numbers = line.partition("!")[0].split()
        if len(numbers) == _NUMBERS_OF_TWO_PORTS and numbers[0][0] not in "#[":
            parts += [[]] * (float(numbers[0]) < last)
            last = float(numbers[0])
        (parts[-1] if last > -np.inf else head).append(line)
    return ["\n".join([*head, *part, ""]) for part in parts]


def _sweep(path: Path) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return a file's (F,) frequencies and (F, ports, ports) S-parameters."""
    # Not skrf.Network, which would first try to unpickle the file.
    parser = require("skrf.io.touchstone", "touchstone", "Reading Touchstone files").Touchstone
    text, sweeps = read_text(path, fallback="cp1252"), []
    try:
        is_version_1 = path.suffix.lower() == ".s2p" and "[version]" not in text.lower()
        for segment in _segments(text) if is_version_1 else [text]:
            stream = io.StringIO(segment)
            stream.name = path.name.lower()
            sweeps.append(parser(stream).get_sparameter_arrays())
        frequencies, parameters = (np.concatenate(x) for x in zip(*sweeps, strict=True))
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise FileFormatError(f"{path} is cut off, or is no Touchstone file ({cause}).") from None
    if not len(frequencies):
        raise FileFormatError(f"{path} holds no sweep.")
    return frequencies, parameters


def read_touchstone(
    files: list[Path], parameter: str, max_bytes: int
) -> tuple[Readings, list[str]]:
    """Return one S-parameter of every file, and what was left out."""
    if not (ports := re.fullmatch(r"s([1-9])([1-9])", parameter.strip(), re.I)):
        raise ValueError(
            f"For Touchstone files, received names one such as S21, got {parameter!r}."
        )
    if (size := sum(path.stat().st_size for path in files)) > max_bytes:
        raise FileFormatError(f"{files[0].parent} has {over_limit(size, max_bytes)}. {LIMIT_HINT}")
    to, source = int(ports[1]) - 1, int(ports[2]) - 1
    rows: list[NDArray[Any]] = []
    for path in files:
        own, parameters = _sweep(path)
        if not rows:
            frequencies = own
        if own.shape != frequencies.shape or not np.allclose(own, frequencies, _SAME_FREQUENCY, 0):
            raise FileFormatError(
                f"{path} has {len(own)} frequencies from {own[0]:.9g} to {own[-1]:.9g} Hz, which "
                f"are not the {len(frequencies)} of {files[0].name}."
            )
        if max(to, source) >= parameters.shape[1]:
            raise FileFormatError(
                f"{path} has {parameters.shape[1]} port(s), so no {parameter.upper()}. Choose "
                'another, as in --var received=S11 (in Python, names={"received": "S11"}).'
            )
        rows.append(parameters[:, to, source].copy())
    distinct, first = np.unique(frequencies, return_index=True)
    repeats = len(frequencies) - len(distinct)
    notes = [f"{repeats} repeated frequenc{'y' if repeats == 1 else 'ies'} of the sweep"]
    description = f"{parameter.upper()} of {len(files)} files, {files[0].name} to {files[-1].name}"
    return Readings(np.array(rows)[:, first], distinct, True, description), notes * bool(repeats)
