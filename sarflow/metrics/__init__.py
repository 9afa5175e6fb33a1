"""Measures of image quality."""

from sarflow.metrics._entropy import entropy

__all__ = ["entropy"]
