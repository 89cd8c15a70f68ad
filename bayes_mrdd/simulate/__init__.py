"""Simulated studies whose truth is known."""

from bayes_mrdd.simulate.latent import latent_rd
from bayes_mrdd.simulate.sharp import sharp_rd

__all__ = ["latent_rd", "sharp_rd"]
