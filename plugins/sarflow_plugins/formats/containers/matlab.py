"""Finds the numeric arrays and struct fields in a MATLAB level 5 file, and reads only those asked for.

A struct's arrays are named as in `data.fp`.
scipy reads a struct whole, which would load every sample of a collection to learn its geometry.

After a 128-byte header the file is a run of elements: a type, a length, and content padded to 8 bytes.
Content of up to 4 bytes shares 8 bytes with a short type and length. A matrix element holds elements in turn:
flags, shape, name, then real and imaginary parts or, for a struct, the field names and a matrix for each.
"""

import io
import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from sarflow.plugin import LazyFile
from sarflow_plugins.formats.containers.stored import (
    DEFLATE_RATIO,
    MOST_AXES,
    Contents,
    CorruptFileError,
    Flat,
    Paired,
    Stored,
    Whole,
    to_complex,
    transposed,
)

_HEADER_BYTES = 128
_HEAD_BYTES = 4096
"""Enough for a matrix's flags, shape and name."""
_MOST_MEMBERS = 10_000
_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS, _NUMERIC_CLASSES, _COMPLEX_FLAG = 2, range(6, 16), 0x800
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MOST_LEVELS = 8


@dataclass(frozen=True)
class _Element:
    stream: IO[bytes]
    byte_order: str
    type: int
    start: int
    length: int

    def content(self) -> bytes:
        self.stream.seek(self.start)
        return self.stream.read(self.length)

    def dtype(self) -> np.dtype[Any]:
        if self.type not in _NUMBERS or self.length % int(_NUMBERS[self.type][1]):
            raise CorruptFileError("an array in it is corrupt")
        return np.dtype(self.byte_order + _NUMBERS[self.type])

    def numbers(self) -> NDArray[Any]:
        return np.frombuffer(self.content(), self.dtype())

    def children(self) -> Iterator["_Element"]:
        position, end = self.start, self.start + self.length
        while position < end:
            self.stream.seek(position)
            tag = self.stream.read(8)
            if len(tag) < 8:
                raise CorruptFileError("it is truncated")
            kind, length = struct.unpack(f"{self.byte_order}II", tag)
            if kind >> 16:
                kind, length, start, following = kind & 0xFFFF, min(kind >> 16, 4), position + 4, position + 8
            else:
                start = position + 8
                following = start + length + (0 if kind == _COMPRESSED else -length % 8)
            if start + length > end:
                raise CorruptFileError(f"it is truncated, {start + length - end} bytes short of what it declares")
            yield _Element(self.stream, self.byte_order, kind, start, length)
            position = following

    def inflated(self, most: int | None = None) -> "_Element":
        """The element inside, or its first `most` bytes. Memory follows what really comes out, not what is declared."""
        self.stream.seek(self.start)
        inflater, content, left, wanted = zlib.decompressobj(), io.BytesIO(), self.length, 8
        kind, length = None, 0
        try:
            while content.tell() < wanted and not inflater.eof:
                if not (packed := inflater.unconsumed_tail):
                    packed = self.stream.read(min(left, most or 2**20))
                    left -= len(packed)
                if not content.write(inflater.decompress(packed, min(wanted - content.tell(), 2**24))) and not packed:
                    break
                if kind is None and content.tell() == 8:
                    kind, length = struct.unpack(f"{self.byte_order}II", content.getvalue())
                    if length > DEFLATE_RATIO * self.length:
                        raise CorruptFileError(f"it declares {length} bytes, more than its compressed data can hold")
                    # Asking for a little more takes zlib to the checksum at the end.
                    wanted = min(most or 2**33, 8 + length + 16)
        except zlib.error:
            raise CorruptFileError("its compressed data is corrupt") from None
        if kind is None or content.tell() < min(wanted, 8 + length) or not (most or inflater.eof):
            raise CorruptFileError("its compressed data is truncated or corrupt")
        return _Element(content, self.byte_order, kind, 8, length)


class Matrix:
    """A MATLAB array of any class. It can be read while its file is open."""

    def __init__(self, element: _Element, is_head: bool = False) -> None:
        """With `is_head`, the stream may end soon after the name."""
        children, self._length = element.children(), element.length
        parts = list(itertools.islice(children, 3))
        if element.type != _MATRIX or len(parts) < 3 or (parts[0].type, parts[0].length) != (6, 8):
            raise CorruptFileError("an array in it is corrupt")
        flags = int(parts[0].numbers()[0])
        self._class, self.is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
        if parts[1].type == 5 and parts[1].length > _HEAD_BYTES // 2:
            raise CorruptFileError("an array in it is corrupt")
        self.shape = tuple(map(int, parts[1].numbers())) if parts[1].type == 5 else ()
        self.name = replace(parts[2], length=min(parts[2].length, 256)).content().decode("latin-1")
        self.is_struct = self._class == _STRUCT_CLASS and self.shape == (1, 1)
        self.is_numeric = self._class in _NUMERIC_CLASSES
        self._is_head = is_head
        self._parts = [] if is_head else list(itertools.islice(children, _MOST_MEMBERS if self.is_struct else 3))

    def fields(self) -> dict[str, "Matrix"]:
        """The non-empty fields of a single struct. Anything else has none."""
        if not self.is_struct:
            return {}
        if len(self._parts) < 2 or (self._parts[0].type, self._parts[0].length) != (5, 4):
            raise CorruptFileError("a struct in it is corrupt")
        width, names, members = int(self._parts[0].numbers()[0]), self._parts[1].content(), self._parts[2:]
        if width * len(members) != len(names):
            raise CorruptFileError("a struct in it is corrupt")
        return {
            names[index * width : (index + 1) * width].split(b"\0")[0].decode("latin-1"): Matrix(member)
            for index, member in enumerate(members)
            if member.length
        }

    def check(self) -> None:
        """Raise unless it is numeric and holds as many values as its shape says."""
        count = math.prod(self.shape)
        if not self.is_numeric or min(self.shape, default=-1) < 0:
            raise CorruptFileError("an array in it is corrupt or not numeric")
        if count > self._length:
            raise CorruptFileError(f"an array in it claims {count} values, but holds {self._length} bytes")
        if not self._is_head and (
            len(self._parts) != 1 + self.is_complex
            or any(part.length != count * part.dtype().itemsize for part in self._parts)
        ):
            raise CorruptFileError("an array in it is corrupt or not numeric")

    def places(self) -> list[tuple[int, np.dtype[Any]]]:
        """The offset in the stream and the type of the real part, and of any imaginary part."""
        self.check()
        return [(part.start, part.dtype()) for part in self._parts]

    def values(self) -> NDArray[Any]:
        """The values as they are stored: flat, with the first index running fastest."""
        self.check()
        real = self._parts[0].numbers()
        return to_complex(real, self._parts[1].numbers()) if self.is_complex else real


class Variable:
    """A matrix at the top of a file. Only the head of a compressed one is inflated to learn its name and shape."""

    def __init__(self, element: _Element) -> None:
        self._element, self.is_compressed = element, element.type == _COMPRESSED
        self.head = Matrix(element.inflated(_HEAD_BYTES), is_head=True) if self.is_compressed else Matrix(element)
        self.name = self.head.name

    def matrix(self) -> Matrix:
        return Matrix(self._element.inflated()) if self.is_compressed else self.head


def variables(file: IO[bytes]) -> Iterator[Variable]:
    """Those of `file`, in order."""
    header = file.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES:
        raise CorruptFileError("it is truncated" if header else "it is empty")
    byte_order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(header[-4:])
    if byte_order is None:
        raise CorruptFileError("it is not a MATLAB file of version 5 to 7")
    length = file.seek(0, io.SEEK_END) - _HEADER_BYTES
    if not length:
        raise CorruptFileError("it is truncated")
    return map(Variable, _Element(file, byte_order, 0, _HEADER_BYTES, length).children())


def struct_fields(file: IO[bytes], name: str) -> dict[str, Matrix]:
    """The fields of the struct `name` in `file`, or none if the file is sound but has no such struct."""
    found = next((variable for variable in variables(file) if variable.name == name), None)
    return found.matrix().fields() if found and found.head.is_struct else {}


def read_mat(file: LazyFile) -> Contents:
    arrays: dict[str, Stored | str] = {}
    with file.opened() as stream:
        for variable in variables(stream):
            if variable.name:
                arrays |= _members(file, variable, variable.matrix() if variable.head.is_struct else variable.head, ())
    return Contents("mat", arrays)


def _members(file: LazyFile, variable: Variable, matrix: Matrix, path: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    name = ".".join([variable.name, *path])
    if matrix.is_struct and len(path) < _MOST_LEVELS:
        for field, member in matrix.fields().items():
            yield from _members(file, variable, member, (*path, field))
    elif not matrix.is_numeric or 0 in matrix.shape or len(matrix.shape) > MOST_AXES:
        yield name, "it is empty, or not a full numeric array"
    elif variable.is_compressed:
        matrix.check()
        yield name, transposed(_Compressed(matrix.shape[::-1], matrix.is_complex, file, variable.name, path))
    else:
        real, *rest = (Flat.within(file, at, file.size, dtype, matrix.shape[::-1]) for at, dtype in matrix.places())
        yield name, transposed(Paired(real.shape, True, real, rest[0]) if rest else real)


@dataclass(frozen=True, eq=False)
class _Compressed(Whole):
    file: LazyFile
    variable: str
    path: tuple[str, ...]

    def load(self) -> NDArray[Any]:
        with self.file.opened() as stream:
            matrix = next((each.matrix() for each in variables(stream) if each.name == self.variable), None)
            for field in self.path:
                matrix = matrix and matrix.fields().get(field)
            if matrix is None or (matrix.shape[::-1], matrix.is_complex) != (self.shape, self.is_complex):
                raise CorruptFileError("it has changed since it was opened")
            return matrix.values().reshape(self.shape)
