"""What the commands print. Text goes out as it is, never through rich's markup."""

import re
import shutil
import sys
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_NARROWEST_COLUMN = 30


def say(text: str = "", *, error: bool = False) -> None:
    """Print to stdout, or to stderr for an `error`."""
    stream = sys.stderr if error else sys.stdout
    # Names and attributes come from files: they must neither steer the terminal nor fail to encode.
    visible = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    print(visible.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def warn(message: object) -> None:
    """Print a warning on one line."""
    say(f"Warning: {' '.join(str(message).splitlines())}", error=True)


def table(rows: Sequence[Sequence[str]]) -> None:
    """Print aligned columns. The last one wraps on a terminal; in a pipe each row is one line, for grep."""
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)][:-1]
    room = shutil.get_terminal_size().columns - sum(widths)
    wrap = sys.stdout.isatty() and room >= _NARROWEST_COLUMN
    for *fields, last in rows:
        start = "".join(field.ljust(width) for field, width in zip(fields, widths, strict=True))
        lines = textwrap.wrap(last, room, break_on_hyphens=False) if wrap else [last]
        say((start + f"\n{' ' * len(start)}".join(lines)).rstrip())


def shape_of(dataset: "xr.Dataset") -> str:
    """The sizes of the image or the signal, such as "469 x 424 (pulse, sample)"."""
    return sizes_of(dataset["image" if "image" in dataset else "signal"])


def sizes_of(samples: "xr.DataArray") -> str:
    return f"{' x '.join(map(str, samples.shape))} ({', '.join(map(str, samples.dims))})"
