"""Rare events: importance sampling of the Wiener processes, and what jumps that no path met may add."""
