"""Tests of the model that have their own moments, and where its moments fail."""
