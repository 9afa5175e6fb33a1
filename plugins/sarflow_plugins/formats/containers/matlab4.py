"""MATLAB's level 4 files, which instruments and `save -v4` write.

The file is a run of matrices. Each has five 32-bit integers (type, rows, columns, whether it is complex, and the length
of its name), the name, and then the real and any imaginary part, column by column. The type's four decimal digits give
the byte order, a zero, the number type, and whether the matrix is full, text or sparse.
"""

import re
import struct
from typing import Any, NamedTuple

import numpy as np

from sarflow.plugin import LazyFile
from sarflow_plugins.formats.containers.stored import Contents, CorruptFileError, Flat, Paired, Stored, transposed

_NUMBERS = ("f8", "f4", "i4", "i2", "u2", "u1")
_FIXED_BYTES, _LONGEST_NAME = 20, 256
_MOST_MATRICES = 10_000


class _Header(NamedTuple):
    name: str
    length: int
    dtype: np.dtype[Any]
    shape: tuple[int, int]
    """As it is stored: `(column, row)`."""
    is_complex: bool
    is_numeric: bool


def _header(head: bytes) -> _Header | None:
    """The format has no signature, so every field must be right, lest raw samples pass for it."""
    for thousands, order in enumerate("<>" if len(head) > _FIXED_BYTES else ""):
        code, rows, columns, imaginary, length = struct.unpack_from(f"{order}5I", head)
        number, form = divmod(code - 1000 * thousands, 10)
        name = re.fullmatch(rb"([A-Za-z_][ -~]*)\0+", head[_FIXED_BYTES : _FIXED_BYTES + length])
        if (
            name
            and len(name[0]) == length <= _LONGEST_NAME
            and 0 <= number < len(_NUMBERS)
            and form < 3
            and imaginary < 2
        ):
            dtype = np.dtype(order + _NUMBERS[number])
            return _Header(name[1].decode(), _FIXED_BYTES + length, dtype, (columns, rows), bool(imaginary), not form)
    return None


def is_mat4(head: bytes) -> bool:
    return _header(head) is not None


def read_mat4(file: LazyFile) -> Contents:
    arrays: dict[str, Stored | str] = {}
    position = 0
    with file.opened() as stream:
        for _ in range(_MOST_MATRICES):
            stream.seek(position)
            if (header := _header(stream.read(_FIXED_BYTES + _LONGEST_NAME))) is None:
                raise CorruptFileError("the header of a matrix in it is truncated or corrupt")
            start, size = position + header.length, header.shape[0] * header.shape[1] * header.dtype.itemsize
            real, *rest = (
                Flat.within(file, start + part * size, file.size, header.dtype, header.shape)
                for part in range(1 + header.is_complex)
            )
            array = transposed(Paired(real.shape, True, real, rest[0]) if rest else real)
            arrays[header.name] = array if header.is_numeric and size else "it is empty, or not a full numeric array"
            if (position := start + (1 + header.is_complex) * size) == file.size:
                return Contents("mat", arrays)
        raise CorruptFileError(f"it holds over {_MOST_MATRICES} matrices")
