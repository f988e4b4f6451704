"""The public functions. Arguments are checked here, once, before any work."""
