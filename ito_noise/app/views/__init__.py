"""Internal: what a person sees of a result: text, figures, TensorBoard and a page."""
