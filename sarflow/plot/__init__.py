"""Pictures of results, as matplotlib figures. Nothing here uses pyplot or changes matplotlib's settings."""

from sarflow.plot._image import image
from sarflow.plot._phase_error import phase_error
from sarflow.plot._point_target import point_target

__all__ = ["image", "phase_error", "point_target"]
