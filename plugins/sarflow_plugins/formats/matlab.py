"""Finds the numeric fields of a struct in a MATLAB level 5 file, and reads only those asked for.

scipy reads a struct whole, which would load every sample of a collection to learn its geometry.

After a 128-byte header the file is a run of elements: a type, a length, and content padded to 8 bytes.
Content of up to 4 bytes shares 8 bytes with a short type and length. A matrix element holds elements in turn:
flags, shape, name, then real and imaginary parts or, for a struct, the field names and a matrix for each.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS, _NUMERIC_CLASSES, _COMPLEX_FLAG = 2, range(6, 16), 0x800
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}


class MatlabError(ValueError):
    """The file is damaged. The message is a clause that says how."""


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
            raise MatlabError("an array in it is corrupt")
        return np.dtype(self.byte_order + _NUMBERS[self.type])

    def numbers(self) -> NDArray[Any]:
        return np.frombuffer(self.content(), self.dtype())

    def children(self) -> Iterator["_Element"]:
        position, end = self.start, self.start + self.length
        while position < end:
            self.stream.seek(position)
            tag = self.stream.read(8)
            if len(tag) < 8:
                raise MatlabError("it is truncated")
            kind, length = struct.unpack(f"{self.byte_order}II", tag)
            if kind >> 16:
                kind, length, start, following = kind & 0xFFFF, min(kind >> 16, 4), position + 4, position + 8
            else:
                start = position + 8
                following = start + length + (0 if kind == _COMPRESSED else -length % 8)
            if start + length > end:
                raise MatlabError(f"it is truncated, {start + length - end} bytes short of what it declares")
            yield _Element(self.stream, self.byte_order, kind, start, length)
            position = following

    def inflated(self) -> "_Element":
        try:
            content = zlib.decompress(self.content())
        except zlib.error:
            raise MatlabError("its compressed data is corrupt") from None
        return next(_Element(io.BytesIO(content), self.byte_order, 0, 0, max(len(content), 1)).children())


class Matrix:
    """A MATLAB array of any class. It can be read while its file is open."""

    def __init__(self, element: _Element) -> None:
        parts = list(element.children())
        if element.type != _MATRIX or len(parts) < 3 or (parts[0].type, parts[0].length) != (6, 8):
            raise MatlabError("an array in it is corrupt")
        flags = int(parts[0].numbers()[0])
        self._class, self.is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
        self.shape = tuple(map(int, parts[1].numbers())) if parts[1].type == 5 else ()
        self.name = parts[2].content().decode("latin-1")
        self._parts = parts[3:]

    def fields(self) -> dict[str, "Matrix"]:
        """The non-empty fields of a single struct. Anything else has none."""
        if self._class != _STRUCT_CLASS or self.shape != (1, 1):
            return {}
        if len(self._parts) < 2 or (self._parts[0].type, self._parts[0].length) != (5, 4):
            raise MatlabError("a struct in it is corrupt")
        width, names, members = int(self._parts[0].numbers()[0]), self._parts[1].content(), self._parts[2:]
        if width * len(members) != len(names):
            raise MatlabError("a struct in it is corrupt")
        return {
            names[index * width : (index + 1) * width].split(b"\0")[0].decode("latin-1"): Matrix(member)
            for index, member in enumerate(members)
            if member.length
        }

    def check(self) -> None:
        """Raise unless it is numeric and holds as many values as its shape says."""
        if (
            self._class not in _NUMERIC_CLASSES
            or min(self.shape, default=-1) < 0
            or len(self._parts) != 1 + self.is_complex
            or any(part.length != math.prod(self.shape) * part.dtype().itemsize for part in self._parts)
        ):
            raise MatlabError("an array in it is corrupt or not numeric")

    def values(self) -> NDArray[Any]:
        """The values as they are stored: flat, with the first index running fastest."""
        self.check()
        real = self._parts[0].numbers()
        if not self.is_complex:
            return real
        values = np.empty(real.size, np.result_type(real, np.complex64))
        values.real, values.imag = real, self._parts[1].numbers()
        return values


def struct_fields(file: IO[bytes], name: str) -> dict[str, Matrix]:
    """The fields of the struct `name` in `file`, or none if the file is sound but has no such struct."""
    header = file.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES:
        raise MatlabError("it is truncated" if header else "it is empty")
    byte_order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(header[-4:])
    if byte_order is None:
        raise MatlabError("it is not a MATLAB file of version 5 to 7")
    length = file.seek(0, io.SEEK_END) - _HEADER_BYTES
    if not length:
        raise MatlabError("it is truncated")
    for element in _Element(file, byte_order, 0, _HEADER_BYTES, length).children():
        matrix = Matrix(element.inflated() if element.type == _COMPRESSED else element)
        if matrix.name == name:
            return matrix.fields()
    return {}
