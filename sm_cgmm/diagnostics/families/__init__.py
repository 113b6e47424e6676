"""Reasons to doubt the fit of a distribution or a process."""
