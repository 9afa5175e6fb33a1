"""What CPHD and SICD, two standards of the US National Geospatial-Intelligence Agency, have in common."""

import warnings

from sarflow_plugins.formats._common.libraries import require


def require_sarkit(format: str) -> None:
    """Raise a `SarflowError` that names the pip command, unless sarkit can handle `format`, CPHD or SICD."""
    require(f"sarkit.{format.lower()}", "nga", format)
    # sarkit loads its schemas with functions that Python 3.11 and 3.12 deprecate, and later versions do not.
    warnings.filterwarnings("ignore", "(read|open)_text is deprecated", DeprecationWarning, "sarkit|importlib")
