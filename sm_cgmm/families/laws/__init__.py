"""Distributions of independent draws."""
