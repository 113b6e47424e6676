"""Moments of a conditional distribution."""
