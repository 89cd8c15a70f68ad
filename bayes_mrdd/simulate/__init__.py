"""Simulated data whose truth is known, and studies of how estimators do on them."""

from bayes_mrdd.simulate.calibration import Calibration, calibrate
from bayes_mrdd.simulate.generators.iv import noncompliance
from bayes_mrdd.simulate.generators.latent import latent_rd
from bayes_mrdd.simulate.generators.randomised import trial
from bayes_mrdd.simulate.generators.sharp import sharp_rd
from bayes_mrdd.simulate.performance import Simulation
from bayes_mrdd.simulate.runner import run
from bayes_mrdd.simulate.scenarios import grid

__all__ = [
    "Calibration",
    "Simulation",
    "calibrate",
    "grid",
    "latent_rd",
    "noncompliance",
    "run",
    "sharp_rd",
    "trial",
]
