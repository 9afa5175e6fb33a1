"""Measures of image quality."""

from sarflow._core.metrics.comparison import nmse, phase_residual, psnr
from sarflow._core.metrics.ghosts import ghost_ratio
from sarflow._core.metrics.intensity import contrast, entropy, sharpness
from sarflow._core.metrics.point_target import PointTarget, PsfShape, point_target, psf_shape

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
