"""The libraries that a format needs and that a plain install leaves out."""

import importlib

from sarflow import SarflowError


def require(module: str, extra: str, format: str) -> None:
    """Raise a `SarflowError` that names the pip command, unless `module` can be imported."""
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise SarflowError(
            f"{format} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f"Install it with: pip install 'sarflow[{extra}]'"
        ) from error
