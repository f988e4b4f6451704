"""What is derived from a graph: answers to questions about it, its values, its scalar form and its derivatives."""
