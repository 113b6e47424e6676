"""Stationary series with a state that is not observed."""
