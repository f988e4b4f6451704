"""Internal: Algorithm 1 as plain tensor code, and as a fused kernel for the CPU and for CUDA."""
