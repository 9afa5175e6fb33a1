"""What a reader puts in its dask names, so that a file that was written again is not taken for its former self."""

from collections.abc import Mapping
from typing import Any

# These can change when a file is only read.
_UNSTEADY = ("atime", "time", "url")


def stamp(details: Mapping[str, Any]) -> str:
    """From a file's fsspec `info`. fsspec's own `ukey` takes a file on a web server to be unchanging."""
    return repr(sorted((key, value) for key, value in details.items() if key not in _UNSTEADY))
