"""Regression discontinuity on a test score, by a model of the items."""
