"""The text that Octave's `save` writes by default.

Each variable begins with the comments `# name:` and `# type:`. A matrix then gives `# rows:` and `# columns:` and its
values row by row, or `# ndims:`, its shape, and its values with the first index running fastest. A complex number is
`(real,imaginary)`. The members of a struct or a cell array follow it as variables of their own.
"""

import math
import re
from collections.abc import Iterator

import numpy as np

from sarflow import SarflowError
from sarflow.plugin import LazyFile, read_text
from sarflow_plugins._text.tables import MOST_BYTES
from sarflow_plugins.formats.containers.stored import MOST_AXES, Contents, CorruptFileError, Loaded, Stored

_BINARY = b"Octave-1-"
_START = r"^[#%] name: (\S+)\s*\n[#%] type: (?:global )?([^\r\n]+)"
_NUMERIC = r"(?:(?:float )?(?:complex )?|u?int\d+ |bool )(?:matrix|scalar)"
_MOST_LEVELS = 32


def is_octave(head: bytes) -> bool:
    return head.startswith(_BINARY) or re.search(_START, head.decode("utf-8-sig", "replace"), re.MULTILINE) is not None


def read_octave(file: LazyFile) -> Contents:
    with file.opened() as stream:
        if stream.read(len(_BINARY)) == _BINARY:
            raise SarflowError(f"{file.name} is in Octave's own binary format. Save it again with save -v7.")
        parts = re.split(_START, read_text(file.source, most_bytes=MOST_BYTES, strict=False), flags=re.MULTILINE)
        records = zip(parts[1::3], parts[2::3], parts[3::3], strict=True)
        return Contents("mat", {name: array for record in records for name, array in _arrays(record, records, 0)})


def _arrays(
    record: tuple[str, str, str], following: Iterator[tuple[str, str, str]], level: int
) -> list[tuple[str, Stored | str]]:
    """Those of one variable, by name. Its members are taken from `following`."""
    name, kind, body = record[0], record[1].strip(), record[2]
    if "string" not in kind:
        sizes = {key: int(value) for key, value in re.findall(r"^[#%] (\w+): (\d+)\s*$", body, re.MULTILINE)}
        words = re.sub(r"(?m)^[#%].*|[(,)]", " ", body).replace("NA", "nan").split()
        axes = sizes.get("ndims", 0)
        shape = tuple(map(int, words[:axes])) or (sizes.get("rows", 1), sizes.get("columns", 1))
        if re.fullmatch(_NUMERIC, kind) and 0 not in shape and len(shape) <= MOST_AXES:
            values = np.array(words[axes:], float)
            if len(values) != math.prod(shape) * (2 if "complex" in kind else 1):
                raise CorruptFileError(
                    f"{name} in it is truncated, or does not have the shape {shape} that it declares"
                )
            values = (values.view(complex) if "complex" in kind else values).reshape(shape, order="F" if axes else "C")
            return [(name, Loaded(shape, "complex" in kind, values))]
        members = []
        for _ in range(math.prod(shape) if kind == "cell" else sizes.get("length", 0)):
            if (member := next(following, None)) is None or level > _MOST_LEVELS:
                raise CorruptFileError(f"{name} in it is truncated, or too deeply nested")
            members += _arrays(member, following, level + 1)
        if kind == "scalar struct":
            return [(f"{name}.{field}", array) for field, array in members]
    return [(name, "it is empty, or not a full numeric array")]
