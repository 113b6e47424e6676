"""Measures, bases, operators, regularisation and solvers, on arrays only."""
