"""Formulas, pandas, missing values, dates and checks of what users pass."""
