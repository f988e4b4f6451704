"""Derivatives of an expectation: pathwise where that is known to be valid, and otherwise by finite differences."""
