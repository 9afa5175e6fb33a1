"""Compressive sampling of echoes."""
