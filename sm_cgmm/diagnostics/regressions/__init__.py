"""Reasons to doubt a regression."""
