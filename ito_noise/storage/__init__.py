"""Internal: result files. docs/results.md specifies them."""
