"""Files that hold plain arrays and nothing about a radar. The content decides which kind a file is."""

import posixpath

from sarflow import SarflowError
from sarflow.plugin import LazyFile
from sarflow_plugins._text.tables import Decimal, Table
from sarflow_plugins.formats.containers import hdf5, matlab, matlab4, npy, octave, wav
from sarflow_plugins.formats.containers.stored import Contents, Loaded, Stored

_SUFFIXES = {".npy": "npy", ".npz": "npz", ".mat": "mat", ".h5": "hdf5", ".hdf5": "hdf5", ".wav": "wav"}
_CONTROL = bytes(set(range(32)) - set(b"\t\n\f\r\x1a"))
_LISTED = 12


def kind_of(file: LazyFile) -> str:
    """One of npy, npz, mat, mat-4, mat-7.3, octave, hdf5, wav, text and binary."""
    with file.opened() as stream:
        head = stream.read(4096)
    if head.startswith((npy.MAGIC, npy.ARCHIVE_MAGIC)):
        return "npy" if head.startswith(npy.MAGIC) else "npz"
    if hdf5.is_hdf5(head):
        return "mat-7.3" if head.startswith(b"MATLAB") else "hdf5"
    if head.startswith(b"MATLAB") and b"MAT-file" in head[:32]:
        return "mat"
    if wav.is_wav(head):
        return "wav"
    if matlab4.is_mat4(head):
        return "mat-4"
    # In UTF-16, every other byte of a table of numbers is zero.
    views = (head, head.decode("utf-16-le", "ignore").encode(), head.decode("utf-16-be", "ignore").encode())
    if any(map(octave.is_octave, views)):
        return "octave"
    is_text = (
        view.translate(None, _CONTROL) == view and sum(byte < 127 for byte in view) > 0.8 * len(view) for view in views
    )
    return "text" if any(is_text) else "binary"


def contents_of(file: LazyFile, decimal: Decimal | None = None) -> Contents:
    """The arrays in `file`, which are not read yet unless it is text. Raw binary shows none."""
    kind = kind_of(file)
    named = _SUFFIXES.get(posixpath.splitext(file.path)[1].lower())
    if named and (kind == "binary" or (kind == "text" and file.size < 32)):
        raise SarflowError(f"{file.name} is damaged, or not a {named} file. Copy or save it again.")
    if kind == "text":
        values = Table.read(file.source, file.name, decimal).matrix()
        return Contents(kind, {"": Loaded(values.shape, values.dtype.kind == "c", values)})
    if kind in ("hdf5", "mat-7.3"):
        return hdf5.read_hdf5(file, kind == "mat-7.3")
    readers = {"npy": npy.read_npy, "npz": npy.read_npz, "mat": matlab.read_mat, "wav": wav.read_wav}
    readers |= {"mat-4": matlab4.read_mat4, "octave": octave.read_octave}
    return readers[kind](file) if kind in readers else Contents(kind)


def choose(file: LazyFile, contents: Contents, variable: str | None) -> Stored:
    """The array named `variable`, or else the only one that is more than a single number."""
    arrays = contents.arrays
    if variable is None:
        large = [name for name, array in arrays.items() if not isinstance(array, str) and max(array.shape) > 1]
        names = large or list(arrays)
    elif variable in arrays:
        names = [variable]
    else:
        names = [name for name in arrays if _plain(name) == _plain(variable)]
    if len(names) == 1:
        if isinstance(array := arrays[names[0]], str):
            what = f"{names[0]} in {file.name}" if names[0] else file.name
            raise SarflowError(f"Cannot read {what}: {array}. Save it again as a plain array of numbers.")
        return array
    if not arrays:
        raise SarflowError(f"{file.name} holds no array that can be read. Save one as .npy, .mat, HDF5 or text.")
    if "" in arrays:
        raise SarflowError(f"{file.name} holds one array, which has no name. Leave out the variable {variable!r}.")
    problem = "holds several arrays" if variable is None else f"has no variable {variable!r}"
    raise SarflowError(f"{file.name} {problem}. Set variable to one of: {', '.join(listing(contents))}.")


def listing(contents: Contents) -> list[str]:
    """The first few names, each with its shape."""
    texts = [
        f"{name} (not readable)" if isinstance(array, str) else f"{name} ({' x '.join(map(str, array.shape))})"
        for name, array in contents.arrays.items()
    ]
    return texts if len(texts) <= _LISTED else [*texts[:_LISTED], f"and {len(texts) - _LISTED} more"]


def _plain(name: str) -> str:
    return name.strip("/").replace("/", ".").lower()
