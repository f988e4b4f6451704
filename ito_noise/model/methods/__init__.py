"""A file for each way to take a step of an SDE, and `choice`, which says what component takes which."""
