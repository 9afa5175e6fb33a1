"""How a parser says that a file is damaged, for its caller to name the file and the remedy."""

DEFLATE_RATIO = 1032
"""The most that deflate can shrink anything by. A header that claims more is corrupt."""


class DamageError(ValueError):
    """A file is damaged. The message is a clause that says how."""
