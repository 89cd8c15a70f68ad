"""Sample normal random effects in coordinates that an approximate likelihood standardises.

An effect is ``sd t`` with standard normal t, and is roughly seen as `seen` with some `precision`.
That gives t a conditional mean and variance, and the sampler's z is t standardised by those. The
prior and the Jacobian are exact, so a poor approximation costs speed and nothing else.
"""

import math

import numpy as np

from bayes_mrdd.sampling.matrices import log_sum
from bayes_mrdd.support.compiling import inner


@inner
def normal_effects(
    z: np.ndarray, sd: float, seen: np.ndarray, precision: np.ndarray, t: np.ndarray
) -> float:
    """Write t, and return the log density of z."""
    variance, value = np.zeros(len(z)), 0.0
    for k in range(len(z)):
        variance[k] = 1.0 / (1.0 + sd * sd * precision[k])
        t[k] = sd * precision[k] * variance[k] * seen[k] + math.sqrt(variance[k]) * z[k]
        value -= 0.5 * t[k] * t[k]
    return value + 0.5 * log_sum(variance)


@inner
def pull_back_effects(
    t: np.ndarray,
    sd: float,
    seen: np.ndarray,
    precision: np.ndarray,
    d_effect: np.ndarray,
    d_z: np.ndarray,
) -> float:
    """Write the gradient in z, turn `d_effect` into that in `seen`, and return that in `sd`."""
    d_sd = 0.0
    for k in range(len(t)):
        variance = 1.0 / (1.0 + sd * sd * precision[k])
        h, d_t = precision[k] * variance, sd * d_effect[k] - t[k]
        moved = sd * h * seen[k] + t[k]
        d_sd += d_effect[k] * t[k] + h * (d_t * seen[k] - sd * (d_t * moved + 1.0))
        d_z[k], d_effect[k] = d_t * math.sqrt(variance), d_t * sd * h
    return d_sd
