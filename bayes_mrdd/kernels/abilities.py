"""People's abilities by quadrature, and a first fit of the items that ignores the sites."""

import numpy as np
from scipy import special


def item_log_likelihood(
    responses: np.ndarray, a: np.ndarray, d: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """log P(a person's answers | ability) as (people, nodes). A skipped item is -1."""
    logit = np.outer(a, grid) + d[:, None]
    return (responses == 1) @ logit - (responses >= 0) @ np.logaddexp(0, logit)


def ability_posterior(
    responses: np.ndarray,
    a: np.ndarray,
    d: np.ndarray,
    grid: np.ndarray,
    mean: np.ndarray | float,
    precision: np.ndarray | float,
) -> np.ndarray:
    """Each person's probabilities on `grid`, given their answers and a normal prior."""
    prior = np.reshape(precision, (-1, 1)) * (grid - np.reshape(mean, (-1, 1))) ** 2
    return special.softmax(item_log_likelihood(responses, a, d, grid) - prior / 2, axis=1)


def moments(probabilities: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each row."""
    mean = probabilities @ grid
    return mean, probabilities @ grid**2 - mean**2


def rough_items(responses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """a and d for a standard normal ability, and each person's posterior mean and variance.

    A few steps of Bock and Aitkin's (1981) EM, lightly penalised: good enough to start from.
    """
    right, answered = (responses == 1).astype(float), (responses >= 0).astype(float)
    a, d = np.ones(responses.shape[1]), special.logit(right.sum(axis=0) / answered.sum(axis=0))
    grid = np.linspace(-5, 5, 41)
    design = np.stack([grid, np.ones(len(grid))])
    for _ in range(15):
        posterior = ability_posterior(responses, a, d, grid, 0.0, 1.0)
        tried, p = answered.T @ posterior, special.expit(np.outer(a, grid) + d[:, None])
        score = (right.T @ posterior - tried * p) @ design.T - np.column_stack([a - 1, d / 9])
        information = (tried * p * (1 - p))[:, None] * design @ design.T + np.diag([1, 1 / 9])
        step = np.clip(np.linalg.solve(information, score[..., None])[..., 0], -1, 1)
        a, d = a + step[:, 0], d + step[:, 1]
    return a, d, *moments(ability_posterior(responses, a, d, grid, 0.0, 1.0), grid)
