"""How tasks run: threads, devices, clusters, chunks, progress and fingerprints."""
