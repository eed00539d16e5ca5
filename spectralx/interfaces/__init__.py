"""What a user or a plugin hands in: arguments, units, options, and the kinds of plugin."""
