"""Weigh the rows of clusters, for the estimators that take rows as independent."""

import math

import numpy as np

from bayes_mrdd.data.products import invert
from bayes_mrdd.designs.iv.data import SiteInstruments
from bayes_mrdd.reference.least_squares import whiten


def whitened(data: SiteInstruments, *responses: np.ndarray) -> tuple[SiteInstruments, float]:
    """Weighted to suit a combination of the responses, or the most clustered of several.

    Also the degrees of freedom on which the weights rest.
    """
    if not data.clusters:
        return data, math.inf
    data, everywhere = data.with_noise_floor(), np.ones(len(data.sites), dtype=bool)
    found = (whiten(data.regression(x), 1, everywhere, everywhere)[1:] for x in responses)
    noise, df = max(found)
    return data.weighted(noise), df


def for_effects(data: SiteInstruments) -> tuple[SiteInstruments, float]:
    """Weighted to suit ``outcome - effect'takeup``, whose noise is that of a site's estimate."""
    explained, k = data.reduced_forms.explained, len(data.takeup)
    return whitened(data, np.append(-invert(explained[:k, :k]) @ explained[:k, k], 1))
