"""What every plugin states about itself."""

from __future__ import annotations

from abc import ABC
from collections.abc import Mapping
from typing import Any, ClassVar, Generic

from sarflow._core.base.options import Model, Options, parse_options

INTERFACE = 1
"""The version of the plugin interface. It rises only with a change that a plugin written before could not survive."""


class Plugin(ABC, Generic[Model]):
    """The base of the seven kinds."""

    kind: ClassVar[str]
    name: ClassVar[str]
    summary: ClassVar[str]
    """One line on what it does."""
    accepts: ClassVar[str]
    """One line on the data that it works on."""
    options: ClassVar[type[Options]] = Options
    interface: ClassVar[int] = 1
    """The version of the plugin interface that it is written for. The default stays 1 in every release."""

    def parse(self, values: Mapping[str, Any]) -> Model:
        """The options model for a user's keywords. Unknown or invalid ones raise a `SarflowError`."""
        return parse_options(self.options, values, f"{self.kind} {self.name!r}")  # type: ignore[return-value]
