"""The conformance suite: what sarflow relies on in a plugin, as checks for its author to run."""

from sarflow.testing._checks import checks

__all__ = ["checks"]
