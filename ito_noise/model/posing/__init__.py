"""What is done to an SDE at the door: its interval of time, its start, and the arguments of each path."""
