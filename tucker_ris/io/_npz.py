"""Listing the arrays of an ``.npz`` file. Objects are listed, and never unpickled."""

import math
import zipfile
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ._variable import Variable, kind_of


def _read(archive: zipfile.ZipFile, member: str) -> NDArray[Any]:
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def list_npz(stream: BinaryIO) -> dict[str, Variable]:
    archive, variables = zipfile.ZipFile(stream), {}
    for member in archive.namelist():
        if not member.endswith(".npy"):
            continue
        with archive.open(member) as content:
            first = np.lib.format.read_magic(content) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0
                if first
                else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = header(content)
        size = math.prod(shape) * dtype.itemsize
        read = None if kind_of(dtype) == "object" else partial(_read, archive, member)
        variables[member.removesuffix(".npy")] = Variable(kind_of(dtype), shape, read, size)
    return variables
