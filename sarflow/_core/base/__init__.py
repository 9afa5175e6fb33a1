"""Errors, options, the checks of users' arrays, and provenance."""
