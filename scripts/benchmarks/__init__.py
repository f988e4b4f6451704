"""The benchmarks behind docs/benchmarks.md. Every figure is a ratio, or a time beside its peers, from one run."""
