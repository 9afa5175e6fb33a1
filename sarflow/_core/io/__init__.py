"""Datasets from files, arrays and the catalog, and to files."""
