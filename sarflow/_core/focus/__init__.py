"""From echoes to an image: the conversion to phase history, default grids and the verb."""
