"""The first two moments of a family, undamped, beside its continuum."""
