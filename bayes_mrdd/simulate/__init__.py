"""Simulated studies whose truth is known."""

from bayes_mrdd.simulate.iv import noncompliance
from bayes_mrdd.simulate.latent import latent_rd
from bayes_mrdd.simulate.randomised import trial
from bayes_mrdd.simulate.sharp import sharp_rd

__all__ = ["latent_rd", "noncompliance", "sharp_rd", "trial"]
