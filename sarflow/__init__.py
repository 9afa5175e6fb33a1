"""Synthetic aperture radar processing: echoes in, focused images out, through a lazy dask graph."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from sarflow._core.errors import SarflowError, SarflowWarning

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without xarray, dask or numba.
_HOMES = {
    "Grid": "grid",
    "autofocus": "autofocus.verb",
    "combine": "psf.pairs",
    "compress": "recovery.compress",
    "focus": "focus",
    "from_image": "importers",
    "from_phase_history": "importers",
    "from_pulses": "importers",
    "from_sweeps": "importers",
    "open": "opening",
    "operator": "focus",
    "progress": "progress",
    "recover": "recovery.verb",
    "regularize": "psf.verb",
    "save": "saving",
    "simulate": "simulation",
}
_MODULES = ("metrics", "plot", "plugin", "testing")

__all__ = [
    "Grid",
    "SarflowError",
    "SarflowWarning",
    "autofocus",
    "combine",
    "compress",
    "focus",
    "from_image",
    "from_phase_history",
    "from_pulses",
    "from_sweeps",
    "metrics",
    "open",
    "operator",
    "plot",
    "plugin",
    "progress",
    "recover",
    "regularize",
    "save",
    "simulate",
    "testing",
]

if _TYPE_CHECKING:
    from sarflow import metrics, plot, plugin, testing
    from sarflow._core.autofocus.verb import autofocus
    from sarflow._core.focus import focus, operator
    from sarflow._core.grid import Grid
    from sarflow._core.importers import from_image, from_phase_history, from_pulses, from_sweeps
    from sarflow._core.opening import open
    from sarflow._core.progress import progress
    from sarflow._core.psf.pairs import combine
    from sarflow._core.psf.verb import regularize
    from sarflow._core.recovery.compress import compress
    from sarflow._core.recovery.verb import recover
    from sarflow._core.saving import save
    from sarflow._core.simulation import simulate
else:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _import_module(f"sarflow.{name}")
        if name in _HOMES:
            return getattr(_import_module(f"sarflow._core.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'sarflow' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
