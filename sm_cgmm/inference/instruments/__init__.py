"""The first stage, the test of endogeneity, and tests that survive weak instruments."""
