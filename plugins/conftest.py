"""The example's tests join sarflow's only where it is installed, as scripts/test sees to."""

from importlib import metadata

collect_ignore_glob = [] if any(metadata.distributions(name="sarflow-example")) else ["sarflow-example/tests/*"]
