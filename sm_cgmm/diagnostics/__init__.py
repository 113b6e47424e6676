"""Reasons to doubt a fit, a file for each."""
