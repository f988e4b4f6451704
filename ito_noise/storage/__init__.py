"""Internal: result files. docs/reference.md specifies them."""
