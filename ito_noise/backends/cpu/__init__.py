"""Internal: the fused kernel on the CPU."""
