"""From code on tensors to a graph of operations, and what can be derived from that graph. It knows no device."""
