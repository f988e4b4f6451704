"""Internal: from a graph to Algorithm 1 of the paper, in a small language that each device prints."""
