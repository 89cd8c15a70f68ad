"""Frequentist estimators. Nothing here imports PyMC."""
