"""Listing the variables of a MAT-file of version 6 or 7, which scipy reads."""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ._variable import Variable, kind_of, over_limit

_COMPRESSED = 15
_UNREAD = ("cell", "function", "object", "opaque", "unknown")


def _stored_sizes(stream: BinaryIO) -> Iterator[int]:
    """Yield each variable's size when unpacked, which scipy does not tell before it unpacks."""
    end = stream.seek(0, 2)
    stream.seek(126)
    tag = struct.Struct("<II" if stream.read(2) == b"IM" else ">II")
    while (start := stream.tell()) < end:
        kind, length = tag.unpack(stream.read(8))
        if start + 8 + length > end:
            raise EOFError("it ends inside a variable")
        if kind == _COMPRESSED:
            yield tag.unpack(zlib.decompressobj().decompress(stream.read(min(length, 4096)), 8))[1]
        else:
            yield length
        stream.seek(start + 8 + length)


def _dense(value: Any) -> NDArray[Any]:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def _load(stream: BinaryIO, name: str) -> Any:
    from scipy.io import loadmat

    stream.seek(0)
    value = loadmat(stream, variable_names=[name])[name]
    if isinstance(value, str):  # scipy returns the message of a failure in place of the value.
        raise EOFError(value)
    return value


def _fields(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """Yield what a loaded value holds, through any depth of structs."""
    if not hasattr(value, "dtype"):
        yield name, Variable("object", ())
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value.flat[0][field])
    elif (kind := kind_of(value.dtype)) == "object":
        yield name, Variable("struct array" if value.dtype.names else "cell", value.shape)
    else:
        yield name, Variable(kind, value.shape, partial(_dense, value))


def list_mat(stream: BinaryIO, max_bytes: int) -> dict[str, Variable]:
    from scipy.io import whosmat

    sizes, variables = list(_stored_sizes(stream)), {}
    stream.seek(0)
    room = max_bytes  # Structs must be read to be listed.
    for (name, shape, kind), size in zip(whosmat(stream), sizes, strict=True):
        if name.startswith("__"):
            continue
        if kind in _UNREAD or (kind == "struct" and math.prod(shape) != 1):
            variables[name] = Variable("struct array" if kind == "struct" else kind, shape)
        elif kind != "struct":
            read = partial(lambda key: _dense(_load(stream, key)), name)
            variables[name] = Variable("text" if kind == "char" else "numeric", shape, read, size)
        elif size > room:
            note = f"a struct of {over_limit(size, max_bytes)}; see max_bytes, or --max-bytes"
            variables[name] = Variable(note, shape)
        else:
            room -= size
            variables.update(_fields(name, _load(stream, name)))
    return variables
