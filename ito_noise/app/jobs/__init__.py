"""Internal: running a job, telling it from others, and resuming a sweep."""
