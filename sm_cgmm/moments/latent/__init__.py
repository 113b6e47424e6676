"""Moments of a series whose hidden state has a long memory."""
