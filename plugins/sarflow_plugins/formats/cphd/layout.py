"""Where the parts of a CPHD file lie: a text header, XML, per-vector parameters (PVPs) and the signal."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import sarkit.cphd
from numpy.typing import NDArray

from sarflow import SarflowError
from sarflow_plugins.formats.nga import xml
from sarflow_plugins.formats.nga.files import NgaFile

_VERSIONS = ("1.0.1", "1.1.0")
_SAMPLE_PARTS = {"CI2": "i1", "CI4": ">i2", "CF8": ">f4"}
_MOST_HEADER_BYTES = 2**16
END_OF_SECTION = b"\f\n"


@dataclass(frozen=True)
class Channel:
    """Offsets count bytes from the start of the file."""

    identifier: str
    vectors: int
    samples: int
    sample_part: str
    """The dtype of a sample's real part, and of its imaginary one."""
    signal_offset: int
    pvp_offset: int

    @property
    def vector_bytes(self) -> int:
        return 2 * np.dtype(self.sample_part).itemsize * self.samples


@dataclass(frozen=True)
class Layout:
    """Every size in it has been checked against the file's."""

    file: NgaFile
    root: xml.Element
    channels: dict[str, Channel]

    @classmethod
    def of(cls, file: NgaFile) -> Layout:
        blocks = _blocks(file)
        xml.require_small(blocks["XML"][1])
        root = xml.parse(file.read("XML block", *blocks["XML"]))
        if xml.find_all(root, "Data/SignalCompressionID") or xml.find_all(root, "Data/Channel/CompressedSignalSize"):
            raise SarflowError(
                f"{file.name} holds a compressed signal ({xml.text(root, 'Data/SignalCompressionID', '')[:60]!r}), "
                "which cannot be read. Decompress it with its producer's tools."
            )
        part = _SAMPLE_PARTS[xml.choice(root, "Data/SignalArrayFormat", *_SAMPLE_PARTS)]
        channels = [
            Channel(
                xml.text(each, "Identifier"),
                xml.integer(each, "NumVectors", 1),
                xml.integer(each, "NumSamples", 2),
                part,
                blocks["SIGNAL"][0] + xml.integer(each, "SignalArrayByteOffset"),
                blocks["PVP"][0] + xml.integer(each, "PVPArrayByteOffset"),
            )
            for each in xml.find_all(root, "Data/Channel")
        ]
        if not channels or len({channel.identifier for channel in channels}) < len(channels):
            raise ValueError("its XML lists no channel, or one channel twice")
        pvp_bytes = xml.integer(root, "Data/NumBytesPVP", 8)
        _require_apart("PVP", blocks, [(each.pvp_offset, each.vectors * pvp_bytes) for each in channels])
        _require_apart("SIGNAL", blocks, [(each.signal_offset, each.vectors * each.vector_bytes) for each in channels])
        return cls(file, root, {channel.identifier: channel for channel in channels})

    def pvps(self, channel: Channel) -> NDArray[np.void]:
        dtype: np.dtype[Any] = sarkit.cphd.get_pvp_dtype(self.root.getroottree()).newbyteorder(">")
        return np.frombuffer(self.file.read("PVP block", channel.pvp_offset, channel.vectors * dtype.itemsize), dtype)


def _blocks(file: NgaFile) -> dict[str, tuple[int, int]]:
    """The offset and size of each block."""
    header, is_ended, _ = file.read("header", 0, min(file.size, _MOST_HEADER_BYTES)).partition(END_OF_SECTION)
    first, _, rest = header.decode(errors="replace").partition("\n")
    if (version := first.removeprefix("CPHD/").strip()) not in _VERSIONS:
        raise SarflowError(
            f"{file.name} is CPHD version {version[:20]!r}, and only {' and '.join(_VERSIONS)} can be read. "
            "Convert it, or ask its producer for one of those."
        )
    if not is_ended:
        raise ValueError("its header is truncated, or has no end")
    values = dict(re.findall(r"^(\w+) := +(\d{1,20}) *\r?$", rest, re.MULTILINE | re.ASCII))
    blocks = {}
    for block in ("XML", "PVP", "SIGNAL"):
        keys = f"{block}_BLOCK_BYTE_OFFSET", f"{block}_BLOCK_SIZE"
        if missing := [key for key in keys if key not in values]:
            raise ValueError(f"its header gives no number for {missing[0]}")
        blocks[block] = int(values[keys[0]]), int(values[keys[1]])
        file.require(f"{block} block", *blocks[block])
    ordered = sorted(blocks.values())
    if any(sum(before) > after[0] for before, after in itertools.pairwise(ordered)):
        raise ValueError("the blocks in its header overlap")
    return blocks


def _require_apart(block: str, blocks: dict[str, tuple[int, int]], arrays: list[tuple[int, int]]) -> None:
    """Raise unless the channels' `arrays`, each an offset and a size, fit side by side in their `block`."""
    end = 0
    for offset, size in sorted(arrays):
        if offset < end:
            raise ValueError(f"its channels overlap in the {block} block")
        end = offset + size
    start, size = blocks[block]
    if end > start + size:
        raise ValueError(f"its XML claims {end - start:,} bytes in the {block} block, which holds {size:,}")
