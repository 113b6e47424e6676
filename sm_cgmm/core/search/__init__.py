"""Parameters, their coordinates, and the solvers that move in them."""
