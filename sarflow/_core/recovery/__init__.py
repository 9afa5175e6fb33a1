"""Compressive sensing: how echoes are sampled, and the loop that recoverers run in."""
