"""The compiler's ways of saying no. Neither is an error of the user's, since torch can still run the function."""


class Untraceable(Exception):
    """Its message says why a function has no graph, or why the graph has no kernel."""


class MayMixPaths(Untraceable):
    """An operation is not known to keep the paths and the times apart."""
