"""The built-in algorithms. Reach them by name through the verbs; these modules are not public."""
