"""Internal: running a scheme, as plain tensor code or as a fused kernel."""
