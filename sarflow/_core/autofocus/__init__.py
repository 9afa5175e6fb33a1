"""Autofocus: what the plugins estimate on, and how their estimate is applied."""
