"""The interface for plugin authors. The built-in plugins use nothing else of the framework."""

from sarflow._core.autofocus.aperture import Aperture, Estimate
from sarflow._core.beam import Beam
from sarflow._core.chunking import whole_lines
from sarflow._core.cluster import chunk_bytes
from sarflow._core.coverage import default_grid
from sarflow._core.devices import Device
from sarflow._core.documents import read_yaml
from sarflow._core.errors import warn
from sarflow._core.fingerprints import fingerprint
from sarflow._core.geodesy import LocalFrame
from sarflow._core.kinds import (
    Antennas,
    Autofocuser,
    Focuser,
    Format,
    Geometry,
    Imaging,
    Recoverer,
    Regularizer,
    Rounds,
    Sensor,
    Source,
)
from sarflow._core.model import FORMAT_VERSION, SPEED_OF_LIGHT, Complex, Real
from sarflow._core.operators import Operator
from sarflow._core.options import Options, parse_options
from sarflow._core.parts import Indices, Parts, Patch
from sarflow._core.phase_history import Band, Conversion
from sarflow._core.progress import report_progress
from sarflow._core.psf.sample import baseband
from sarflow._core.psf.view import View
from sarflow._core.registry import hookimpl, register
from sarflow._core.sensing import phase_histories
from sarflow._core.text_files import read_text
from sarflow._core.threads import in_threads, thread_count
from sarflow._core.windows import Window

__all__ = [
    "FORMAT_VERSION",
    "SPEED_OF_LIGHT",
    "Antennas",
    "Aperture",
    "Autofocuser",
    "Band",
    "Beam",
    "Complex",
    "Conversion",
    "Device",
    "Estimate",
    "Focuser",
    "Format",
    "Geometry",
    "Imaging",
    "Indices",
    "LocalFrame",
    "Operator",
    "Options",
    "Parts",
    "Patch",
    "Real",
    "Recoverer",
    "Regularizer",
    "Rounds",
    "Sensor",
    "Source",
    "View",
    "Window",
    "baseband",
    "chunk_bytes",
    "default_grid",
    "fingerprint",
    "hookimpl",
    "in_threads",
    "parse_options",
    "phase_histories",
    "read_text",
    "read_yaml",
    "register",
    "report_progress",
    "thread_count",
    "warn",
    "whole_lines",
]
