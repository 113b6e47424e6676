"""Affine models of the yield curve."""
