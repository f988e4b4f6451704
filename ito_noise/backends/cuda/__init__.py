"""Internal: the fused kernel on CUDA."""
