"""The libraries that a format needs and that a plain install leaves out."""

import importlib
from types import ModuleType

from sarflow import SarflowError


def require(module: str, extra: str, subject: str) -> ModuleType:
    """The imported `module`, or a `SarflowError` that says that `subject` needs it and names the pip command."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SarflowError(
            f"{subject} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f"Install it with: pip install 'sarflow[{extra}]'"
        ) from error
