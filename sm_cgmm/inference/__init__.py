"""Covariances, tests and resampling, from an estimate and its features."""
