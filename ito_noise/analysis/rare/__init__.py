"""Rare events: importance sampling of the Wiener processes, and what no path has met may add."""
