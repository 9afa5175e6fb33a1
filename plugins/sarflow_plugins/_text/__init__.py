"""Tables and numbers in text files."""
