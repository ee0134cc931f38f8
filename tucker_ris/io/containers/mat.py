"""Listing the variables of a MAT-file of version 6 or 7.

scipy decodes the arrays. It lists and loads whole variables only, takes the first of two with one
name, and fails on some that MATLAB and Octave write. So this module walks the file's elements
itself, and hands scipy one array at a time: what is not asked for is never decoded.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .variable import UNREADABLE, Variable, list_cells

_HEADER_BYTES = 128
_BLOCK_BYTES = 2**20
# The format's codes for types of element, for classes of array, and its flag for logical arrays.
_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED = 1, 5, 6, 14, 15
_CELL, _STRUCT, _CHAR, _SPARSE, _DOUBLE, _LAST_NUMERIC, _OPAQUE = 1, 2, 4, 5, 6, 15, 17
_LOGICAL = 0x200


class _Cursor:
    """Reads forward through one variable, and inflates it on the way if it is compressed."""

    def __init__(self, stream: BinaryIO, order: str, start: int) -> None:
        self.order, self.position, self._stream = order, 0, stream
        stream.seek(start)
        kind, length = struct.unpack(f"{order}II", stream.read(8))
        self.end_in_file = start + 8 + length
        self._inflater = zlib.decompressobj() if kind == _COMPRESSED else None
        self._next = start + 8 if self._inflater else start

    def _stored(self, count: int) -> bytes:
        self._stream.seek(self._next)
        raw = self._stream.read(min(count, self.end_in_file - self._next))
        self._next += len(raw)
        return raw

    def read(self, count: int) -> bytes:
        data = bytearray()
        while missing := count - len(data):
            if self._inflater:
                raw = self._inflater.unconsumed_tail or self._stored(_BLOCK_BYTES)
                part = self._inflater.decompress(raw, missing)
            else:
                part = raw = self._stored(missing)
            if not raw and not part:
                raise EOFError("a variable ends early")
            data += part
        self.position += count
        return bytes(data)

    def skip_to(self, position: int) -> None:
        if not self._inflater:
            self._next, self.position = self._next + position - self.position, position
        while self.position < position:
            self.read(min(position - self.position, _BLOCK_BYTES))

    def verify(self) -> None:
        """Inflate what is left, so that zlib tests the variable's checksum."""
        while self._inflater and not self._inflater.eof:
            if not (raw := self._inflater.unconsumed_tail or self._stored(_BLOCK_BYTES)):
                return
            self._inflater.decompress(raw, _BLOCK_BYTES)

    def integers(self, raw: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{len(raw) // 4}I", raw)

    def element(self) -> bytes:
        """Read one element's data. Up to four bytes of it may be packed into its tag."""
        tag = self.read(8)
        kind, length = self.integers(tag)
        if kind >> 16:
            return tag[4 : 4 + (kind >> 16)]
        if length > _BLOCK_BYTES:
            raise ValueError("a header is too long")
        return self.read(length + -length % 8)[:length]


class _Header(NamedTuple):
    """What precedes an array's data."""

    name: str
    flags: tuple[int, ...]
    shape: tuple[int, ...]
    start: int
    end: int

    @property
    def kind(self) -> int:
        return self.flags[0] & 0xFF


def _header(cursor: _Cursor) -> _Header:
    kind, length = cursor.integers(cursor.read(8))
    end = cursor.position + length
    if kind != _MATRIX:
        raise ValueError("an element is not an array")
    if not length:  # MATLAB writes [] in a struct or a cell as a bare tag.
        return _Header("", (_LAST_NUMERIC, 0), (0, 0), end, end)
    flags = cursor.integers(cursor.element())
    # An opaque object, such as a string, a datetime or a table, has no dimensions.
    shape = () if flags[0] & 0xFF == _OPAQUE else cursor.integers(cursor.element())
    return _Header(cursor.element().decode("latin1"), flags, shape, cursor.position, end)


def _decode(head: bytes, cursor: _Cursor, header: _Header) -> NDArray[Any]:
    """Have scipy read one array, from a file that holds nothing else."""
    from scipy.io import loadmat

    if not math.prod(header.shape):
        return np.zeros(header.shape, str if header.kind == _CHAR else float)
    cursor.skip_to(header.start)
    data, (flags, n_nonzero) = cursor.read(header.end - header.start), header.flags
    # Octave gives a logical sparse matrix the class of a full one. Its row indices betray it.
    if flags & _LOGICAL and cursor.integers(data[:4])[0] & 0xFFFF == _INT32:
        flags = flags & ~0xFF | _SPARSE

    def element(kind: int, content: bytes) -> bytes:
        tag = struct.pack(f"{cursor.order}II", kind, len(content))
        return tag + content + bytes(-len(content) % 8)

    def words(*values: int) -> bytes:
        return struct.pack(f"{cursor.order}{len(values)}I", *values)

    array = element(_UINT32, words(flags, n_nonzero)) + element(_INT32, words(*header.shape))
    value = loadmat(io.BytesIO(head + element(_MATRIX, array + element(_INT8, b"x") + data)))["x"]
    if isinstance(value, str):  # scipy returns the message of a failure in place of the value.
        raise EOFError(value)
    x = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    # MATLAB stores logical arrays, and doubles that are whole numbers, as small integers.
    if flags & _LOGICAL:
        return x.astype(bool)
    return x.astype(float) if header.kind == _DOUBLE and x.dtype.kind in "iu" else x


def _read(head: bytes, reopen: Callable[[], _Cursor], headers: list[_Header]) -> list[NDArray[Any]]:
    """Decode arrays of one variable, in one pass."""
    cursor = reopen()
    arrays = [_decode(head, cursor, header) for header in headers]
    cursor.verify()
    return arrays


def _children(cursor: _Cursor, count: int) -> Iterator[_Header]:
    for _ in range(count):
        child = _header(cursor)
        yield child
        cursor.skip_to(child.end)


def _walk(
    name: str, header: _Header, cursor: _Cursor, read: Callable[[list[_Header]], list[NDArray[Any]]]
) -> Iterator[tuple[str, Variable]]:
    """Yield what an array holds, through any depth of structs."""
    shape, size = header.shape, header.end - header.start
    if header.kind == _STRUCT and math.prod(shape) == 1:
        (width,), names = cursor.integers(cursor.element()), cursor.element()
        fields = [names[at : at + width].split(b"\0")[0] for at in range(0, len(names), width or 1)]
        for field, child in zip(fields, _children(cursor, len(fields)), strict=True):
            yield from _walk(f"{name}.{field.decode('latin1')}", child, cursor, read)
    elif header.kind == _CELL:
        cells = list(_children(cursor, math.prod(shape)))
        shapes = [cell.shape if _SPARSE <= cell.kind <= _LAST_NUMERIC else None for cell in cells]
        yield from list_cells(
            name, shape, shapes, lambda which: read([cells[i] for i in which])
        ).items()
    elif _CHAR <= header.kind <= _LAST_NUMERIC:
        kind = "text" if header.kind == _CHAR else "numeric"
        yield name, Variable(kind, shape, lambda: read([header])[0], size)
    else:
        yield name, Variable("struct array" if header.kind == _STRUCT else "object", shape)


def list_mat(stream: BinaryIO) -> dict[str, Variable]:
    head = stream.read(_HEADER_BYTES)
    order = "<" if head.endswith(b"IM") else ">"
    start, end = _HEADER_BYTES, stream.seek(0, io.SEEK_END)
    by_name: dict[str, dict[str, Variable]] = {}
    while start < end:
        reopen = partial(_Cursor, stream, order, start)
        cursor = reopen()
        if (start := cursor.end_in_file) > end:
            raise EOFError("it ends inside a variable")
        header = _header(cursor)
        try:
            content = dict(_walk(header.name, header, cursor, partial(_read, head, reopen)))
        except (ValueError, IndexError, EOFError, RecursionError, struct.error, zlib.error):
            content = {header.name: UNREADABLE}
        by_name[header.name] = content  # As in Octave, a later copy replaces the whole variable.
    by_name.pop("", None)  # MATLAB keeps the contents of its objects under no name.
    return {name: x for content in by_name.values() for name, x in content.items()}
