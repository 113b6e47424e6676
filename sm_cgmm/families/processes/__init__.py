"""Markov processes with an observed state."""
