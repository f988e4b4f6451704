"""Internal: the command line, result files, TensorBoard, figures and reports."""
