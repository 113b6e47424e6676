"""Covariance operators: long-run forms, regularised inverses and quadratic forms."""
