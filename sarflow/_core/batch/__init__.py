"""Recipes, and running one over many inputs."""
