"""Echoes from a scene and a radar system."""
