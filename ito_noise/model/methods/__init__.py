"""Each way to take a step of an SDE has a file here, and `choice` says which component takes which."""
