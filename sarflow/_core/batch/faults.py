"""Gathers the faults of a recipe or a plan, so that one attempt reports them all."""

import contextlib
from collections.abc import Iterator

from sarflow._core.base.errors import SarflowError


class Faults:
    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, place: str, message: str) -> None:
        self.found.append(f"{place}: {message}")

    @contextlib.contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Note a `SarflowError` from the block, and go on after it."""
        try:
            yield
        except SarflowError as error:
            self.add(place, str(error))

    def refuse(self, subject: str) -> None:
        """Raise a `SarflowError` with a line for each fault, if there is any."""
        if found := list(dict.fromkeys(self.found)):
            count = "a fault" if len(found) == 1 else f"{len(found)} faults"
            raise SarflowError("\n  ".join([f"{subject} has {count}, so nothing was run.", *found]))
