"""Estimation, covariances, tests and resampling, from features alone."""
