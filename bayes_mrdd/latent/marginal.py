"""The measurement model's marginal likelihood, by quadrature."""

import numpy as np
from scipy import special

from bayes_mrdd.kernels.abilities import item_log_likelihood
from bayes_mrdd.kernels.scores import normal_grid, people_grid
from bayes_mrdd.latent.parameters import Parameters


def log_likelihood(p: Parameters, responses: np.ndarray, sites: np.ndarray | None) -> float:
    site = np.zeros(len(responses), int) if sites is None else sites
    theta, log_prior = np.zeros(1), np.zeros(1)
    if sites is not None:
        sd = max(p.site_ability_sd, 1e-6)
        theta, prior = normal_grid(np.ones(4 * np.bincount(site).max()), sd)
        log_prior = np.log(prior)
    grid = people_grid(p.discrimination, theta)
    by_ability = item_log_likelihood(responses, p.discrimination, p.easiness, grid)
    top = by_ability.max(axis=1, keepdims=True)
    given_site = special.softmax(-0.5 * (grid[:, None] - theta) ** 2, axis=0)
    by_site = np.zeros((site.max() + 1, len(theta)))
    np.add.at(by_site, site, top + np.log(np.exp(by_ability - top) @ given_site))
    return float(special.logsumexp(by_site + log_prior, axis=1).sum())
