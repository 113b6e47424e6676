"""Moments of regression-style equations, and the user's own continuum."""
