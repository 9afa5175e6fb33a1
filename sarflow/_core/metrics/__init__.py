"""The measures that `sarflow.metrics` offers."""
