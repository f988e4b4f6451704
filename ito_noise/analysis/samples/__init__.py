"""What can be said of a sample: its moments, its intervals, and the paths that broke down."""
