"""Built-in focusers."""
