"""The continuum as finitely many columns: measures, bases and their features."""
