"""Internal: reading a measured record from a file, as people save it."""
