"""Pictures of results, as matplotlib figures. Nothing here uses pyplot or changes matplotlib's settings."""

from sarflow.plot._image import image
from sarflow.plot._quality import phase_error, point_target, position_error

__all__ = ["image", "phase_error", "point_target", "position_error"]
