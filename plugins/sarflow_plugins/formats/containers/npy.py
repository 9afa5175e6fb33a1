"""NumPy's .npy and .npz files. Only plain numbers are read, so nothing is ever unpickled."""

import math
import re
import struct
import zipfile
from dataclasses import dataclass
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
    Stored,
    Whole,
    transposed,
)

MAGIC, ARCHIVE_MAGIC = b"\x93NUMPY", b"PK\3\4"
_LONGEST_HEADER = 2**16
_MOST_MEMBERS = 10_000


@dataclass(frozen=True)
class _Header:
    length: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    """As it is stored: reversed, in Fortran order."""
    is_fortran: bool

    def oriented(self, array: Stored) -> Stored:
        return transposed(array) if self.is_fortran else array


def _header(stream: IO[bytes]) -> _Header | str:
    start = stream.read(12)
    if len(start) < 12 or not start.startswith(MAGIC) or start[6] not in (1, 2, 3):
        raise CorruptFileError("its header is truncated or corrupt")
    prefix = 10 if start[6] == 1 else 12
    length = prefix + int.from_bytes(start[8:prefix], "little")
    if not 12 < length <= _LONGEST_HEADER or len(text := start + stream.read(length - 12)) < length:
        raise CorruptFileError("its header is truncated or corrupt")
    descr = re.search(rb"""['"]descr['"]: ?(?:['"]([^'"]{1,40})['"]|\[)""", text)
    order = re.search(rb"""['"]fortran_order['"]: ?(True|False)""", text)
    counts = re.search(rb"""['"]shape['"]: ?\(((?:\d{1,30}L?(?:, ?|(?=\))))*)\)""", text)
    if not (descr and order and counts):
        raise CorruptFileError("its header is corrupt")
    if descr[1] == b"|O":
        return "it holds Python objects, which are never unpickled"
    if not re.fullmatch(rb"[<>|=]?(?:[iu][1248]|f[248]|c8|c16)", descr[1] or b""):
        return "it does not hold plain real or complex numbers"
    shape = tuple(map(int, re.findall(rb"\d+", counts[1]))) or (1,)
    if 0 in shape or len(shape) > MOST_AXES:
        return "it is empty" if 0 in shape else f"it has {len(shape)} axes"
    is_fortran = order[1] == b"True"
    return _Header(length, np.dtype(descr[1].decode()), shape[::-1] if is_fortran else shape, is_fortran)


def read_npy(file: LazyFile) -> Contents:
    with file.opened() as stream:
        if isinstance(header := _header(stream), str):
            return Contents("npy", {"": header})
        array = Flat.within(file, header.length, file.size, header.dtype, header.shape)
    return Contents("npy", {"": header.oriented(array)})


def read_npz(file: LazyFile) -> Contents:
    with file.opened() as stream:
        try:
            archive = zipfile.ZipFile(stream)
        except zipfile.BadZipFile:
            raise CorruptFileError("it is truncated or corrupt") from None
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if len(members) > _MOST_MEMBERS:
            raise CorruptFileError(f"it holds over {_MOST_MEMBERS} arrays")
        return Contents("npz", {member.filename[:-4]: _member(file, stream, archive, member) for member in members})


def _member(file: LazyFile, stream: IO[bytes], archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Stored | str:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
        return "it is encrypted, or compressed in a way that NumPy does not use"
    with archive.open(member) as inner:
        if isinstance(header := _header(inner), str):
            return header
    if member.compress_type == zipfile.ZIP_STORED:
        stream.seek(member.header_offset + 26)
        start = member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))
        end = start + member.compress_size
        return header.oriented(Flat.within(file, start + header.length, end, header.dtype, header.shape))
    claimed = math.prod(header.shape) * header.dtype.itemsize
    if claimed > min(member.file_size - header.length, DEFLATE_RATIO * min(member.compress_size, file.size)):
        raise CorruptFileError(f"the header of {member.filename} claims {claimed} bytes of data, more than it holds")
    return header.oriented(_Deflated(header.shape, header.dtype.kind == "c", file, member.filename, header))


@dataclass(frozen=True, eq=False)
class _Deflated(Whole):
    file: LazyFile
    member: str
    header: _Header

    def load(self) -> NDArray[Any]:
        content, count = bytearray(), math.prod(self.shape)
        wanted = self.header.length + count * self.header.dtype.itemsize
        with self.file.opened() as stream, zipfile.ZipFile(stream) as archive, archive.open(self.member) as inner:
            # Memory grows with what really comes out, whatever the headers say.
            while len(content) <= wanted and (block := inner.read(2**22)):
                content += block
            if len(content) < wanted:
                raise CorruptFileError(f"{self.member} in it is truncated")
        return np.frombuffer(content, self.header.dtype, count, self.header.length).reshape(self.shape)
