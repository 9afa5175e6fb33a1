"""Measures of image quality."""

from sarflow.metrics._comparison import nmse, psnr
from sarflow.metrics._contrast import contrast, sharpness
from sarflow.metrics._entropy import entropy
from sarflow.metrics._ghosts import ghost_ratio
from sarflow.metrics._phase import phase_residual
from sarflow.metrics._point_target import PointTarget, point_target
from sarflow.metrics._psf_shape import PsfShape, psf_shape

__all__ = [
    "PointTarget",
    "PsfShape",
    "contrast",
    "entropy",
    "ghost_ratio",
    "nmse",
    "phase_residual",
    "point_target",
    "psf_shape",
    "psnr",
    "sharpness",
]
