"""Telling a log from a file of arrays."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._files import as_path
from ..containers.variable import FileFormatError

TOUCHSTONE = re.compile(r"\.(s\d+p|ts)", re.I)
_TABLE = re.compile(r"\.(csv|tsv|txt|dat|prn)", re.I)
_ARRAY_FILES = (b"PK", b"MATLAB", b"\x93NUMPY", b"# Created by Octave", b"\x89HDF")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")


def visible_files(folder: Path) -> list[Path]:
    """Return what a folder holds, without the files that a system keeps there for itself."""
    hidden = re.compile(r"\.|~\$|thumbs\.db$|desktop\.ini$", re.I)
    return sorted(x for x in folder.iterdir() if not hidden.match(x.name))


def sweep_files(files: list[Path]) -> list[Path]:
    """Return the Touchstone files, or if there are none, and no arrays, the tables."""
    touchstone = [x for x in files if TOUCHSTONE.fullmatch(x.suffix)]
    if touchstone or any(x.suffix.lower() == ".npy" for x in files):
        return touchstone
    return [x for x in files if _TABLE.fullmatch(x.suffix)]


def is_log(source: Any) -> bool:
    """Whether a source is a table of text or a folder of sweeps, and holds no arrays."""
    if isinstance(source, Mapping):
        return False
    if (path := as_path(source)).is_dir():
        return bool(sweep_files(visible_files(path)))
    if path.suffix.lower() in _WORKBOOKS:
        raise FileFormatError(f"{source} is a workbook. Save its sheet as CSV, and give that.")
    if re.fullmatch(r"\.s\d+p", path.suffix, re.I):
        raise FileFormatError(f"{source} is one pattern's sweep. Give the folder that holds all.")
    with path.open("rb") as stream:
        head = stream.read(128)
    is_arrays = head.startswith(_ARRAY_FILES) or head[124:] in (b"\0\1IM", b"\1\0MI")
    return path.suffix.lower() in (".csv", ".tsv") or not (
        is_arrays or path.suffix.lower() in (".mat", ".npz")
    )
