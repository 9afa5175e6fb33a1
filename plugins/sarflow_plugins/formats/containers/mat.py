"""The numeric arrays of a MATLAB file of version 5 to 7. A struct's are named as in `data.fp`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from sarflow_plugins.formats.containers.file import File
from sarflow_plugins.formats.containers.stored import MOST_AXES, Contents, Flat, Paired, Stored, Whole, transposed
from sarflow_plugins.formats.damage import DamageError
from sarflow_plugins.formats.matlab import Matrix, Variable, variables

_MOST_LEVELS = 8


def read_mat(file: File) -> Contents:
    arrays: dict[str, Stored | str] = {}
    with file.opened() as stream:
        for variable in variables(stream):
            if variable.name:
                arrays |= _members(file, variable, variable.matrix() if variable.head.is_struct else variable.head, ())
    return Contents("mat", arrays)


def _members(file: File, variable: Variable, matrix: Matrix, path: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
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
    file: File
    variable: str
    path: tuple[str, ...]

    def load(self) -> NDArray[Any]:
        with self.file.opened() as stream:
            matrix = next((each.matrix() for each in variables(stream) if each.name == self.variable), None)
            for field in self.path:
                matrix = matrix and matrix.fields().get(field)
            if matrix is None or (matrix.shape[::-1], matrix.is_complex) != (self.shape, self.is_complex):
                raise DamageError("it has changed since it was opened")
            return matrix.values().reshape(self.shape)
