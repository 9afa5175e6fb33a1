"""Reads the text files that users write, however their editor saved them."""

import codecs
import re
from typing import Any

from sarflow._core.base.errors import SarflowError, unreadable
from sarflow._core.io.locations import Location, locate
from sarflow._core.plugins.kinds import Source

MOST_BYTES = 4 * 2**20
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(file: Location | Source, *, most_bytes: int = MOST_BYTES, strict: bool = True) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with `\\n` ending its lines.

    Args:
        file: A path, a URL, or a `Source` of one path.
        most_bytes: A larger file is refused.
        strict: Whether to refuse bytes of any other encoding. If not, they become U+FFFD.
    """
    name, filesystem, path = place_of(file)
    content = bytearray()
    try:
        with filesystem.open(path, "rb") as stream:
            while len(content) <= most_bytes and (block := stream.read(2**20)):
                content += block
    except FileNotFoundError:
        raise SarflowError(f"{name} does not exist. Check the path.") from None
    except Exception as error:
        # Each remote file system has errors of its own.
        raise unreadable(name, error) from error
    if len(content) > most_bytes:
        raise SarflowError(f"{name} is over {most_bytes / 2**20:g} MB, the limit for such a text file. Check the path.")
    encoding = _encoding(bytes(content[:4]))
    try:
        text = content.decode(encoding, "strict" if strict else "replace")
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise SarflowError(f"{name}, line {line}: this is not {encoding.upper()} text. Save it as UTF-8.") from None
    return re.sub(r"\r{1,2}\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def place_of(file: Location | Source) -> tuple[str, Any, str]:
    """The name of `file` for messages, its file system, and its path on that."""
    return (file.name, file.filesystem, file.paths[0]) if isinstance(file, Source) else locate(file)


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of a first character that is ASCII.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(0, 0, 2), "utf-8")
