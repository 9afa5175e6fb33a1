"""Multistatic images: the geometry of each pair, and one point spread function for all."""
