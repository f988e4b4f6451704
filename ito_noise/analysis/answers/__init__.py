"""Expectations: on a given mesh, or to a tolerance from levels, a bound on the bias and a search."""
