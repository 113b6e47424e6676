"""Data and a specification, turned into real feature vectors."""
