"""The loop that recoverers run in, and its models of the measurements."""
