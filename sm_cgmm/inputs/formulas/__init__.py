"""Formulas: their syntax, their variables and their design matrices."""
