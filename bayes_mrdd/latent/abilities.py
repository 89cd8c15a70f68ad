"""People's abilities, recovered after they were integrated out."""

import numpy as np

from bayes_mrdd.kernels.abilities import ability_posterior, moments
from bayes_mrdd.latent.parameters import State
from bayes_mrdd.latent.rows import LatentRows


def describe_abilities(rows: LatentRows, states: list[State], level: float) -> np.ndarray:
    """Each person's mean, SD and equal-tailed limits, mixing exact conditionals over `states`."""
    p, (mean, precision) = states[0].parameters, rows.ability_prior(states[0])
    step = 0.5 / np.sqrt(precision.max() + p.discrimination @ p.discrimination / 4)
    grid = np.arange(mean.min() - 6, mean.max() + 6, step)
    posterior = np.zeros((len(mean), len(grid)))
    for state in states:
        items = state.parameters.discrimination, state.parameters.easiness
        posterior += ability_posterior(rows.responses, *items, grid, *rows.ability_prior(state))
    posterior /= len(states)
    estimate, variance = moments(posterior, grid)
    tails = (1 - level) / 2, (1 + level) / 2
    limits = [np.interp(tails, cdf, grid + step / 2) for cdf in posterior.cumsum(axis=1)]
    return np.column_stack([estimate, np.sqrt(variance), limits])
