"""Weigh the rows of clusters, for the estimators that take rows as independent."""

import math

import numpy as np

from bayes_mrdd.designs.iv.data import Instruments
from bayes_mrdd.reference.least_squares import whiten


def whitened(data: Instruments, *responses: np.ndarray) -> tuple[Instruments, float]:
    """Weighted to suit a combination of the responses, or the most clustered of several.

    Also the degrees of freedom on which the weights rest.
    """
    if not data.cells.clustered:
        return data, math.inf
    data, everywhere = data.with_noise_floor(), np.ones(len(data.sites), dtype=bool)
    regressions = (data.regression(x).with_random("effect") for x in responses)
    found = (whiten(x, everywhere, everywhere)[1:] for x in regressions)
    noise, df = max(found)
    return data.whitened(noise), df


def for_effects(data: Instruments) -> tuple[Instruments, float]:
    """Weighted to suit ``outcome - effect'takeup``, whose noise is that of a site's estimate."""
    return whitened(data, np.append(-data.two_stage_effects(), 1))
