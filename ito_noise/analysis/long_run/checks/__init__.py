"""Checks that chains have a stationary law and have reached it, and that their method agrees with Euler's step."""
