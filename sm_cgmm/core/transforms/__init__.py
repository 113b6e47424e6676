"""From a characteristic function to cumulants and densities, and from coefficients to it."""
