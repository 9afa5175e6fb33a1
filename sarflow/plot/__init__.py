"""Pictures of results, as matplotlib figures. Nothing here uses pyplot or changes matplotlib's settings."""

from sarflow.plot._image import image

__all__ = ["image"]
