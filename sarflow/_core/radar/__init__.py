"""Echoes, images, grids, beams and operators: what every algorithm works on."""
