"""Internal: a checked problem and its settings, and one step of its scheme, stated once."""
