"""The distribution of an observation given its past: likelihoods, residuals and forecasts."""
