"""From simulated paths, or a measured record, to a number with its interval."""
