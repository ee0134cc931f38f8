"""Listing numpy's arrays: in an ``.npz`` file, in ``.npy`` files, or in memory.

Objects are listed, and never unpickled.
"""

import math
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..._files import as_path
from ...backend import to_numpy
from .variable import UNREADABLE, Variable, kind_of

Opener = Callable[[], IO[bytes]]


def _read(open_stream: Opener) -> NDArray[Any]:
    with open_stream() as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def _stored(open_stream: Opener) -> Variable:
    """Describe an array in the ``.npy`` format by its header."""
    try:
        with open_stream() as stream:
            if np.lib.format.read_magic(stream) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        return UNREADABLE
    read = None if kind_of(dtype) == "object" else partial(_read, open_stream)
    return Variable(kind_of(dtype), shape, read, math.prod(shape) * dtype.itemsize)


def list_npz(stream: BinaryIO) -> dict[str, Variable]:
    archive = zipfile.ZipFile(stream)
    members = [member for member in archive.namelist() if member.endswith(".npy")]
    return {m.removesuffix(".npy"): _stored(partial(archive.open, m)) for m in members}


def list_arrays(arrays: Mapping[str, Any]) -> dict[str, Variable]:
    """List a mapping whose values are arrays, or the paths of ``.npy`` files."""

    def describe(value: Any) -> Variable:
        if isinstance(value, str | os.PathLike):
            return _stored(lambda: as_path(value).open("rb"))
        try:
            x = to_numpy(value)
        except (TypeError, ValueError):
            return UNREADABLE
        return Variable(kind_of(x.dtype), x.shape, lambda: x)

    return {str(name): describe(value) for name, value in arrays.items()}
