"""Simulated studies whose truth is known."""

from bayes_mrdd.simulate.sharp import sharp_rd

__all__ = ["sharp_rd"]
