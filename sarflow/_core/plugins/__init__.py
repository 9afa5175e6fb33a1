"""The kinds of plugin, and how plugins are found and told apart."""
