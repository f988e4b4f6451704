"""Integrals of measured data."""
