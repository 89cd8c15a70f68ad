"""Priors, compiled models and NUTS. Nothing here knows a design."""
