"""The arguments of `fit` and of the tests, checked."""
