"""Internal: from a step of the scheme to a graph of operations. It knows no device."""
