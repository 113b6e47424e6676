"""Moments of an unconditional characteristic function."""
