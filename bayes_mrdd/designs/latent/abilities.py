"""People's abilities by quadrature, and the rough first fit that starts both ways of fitting."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_mrdd.designs.latent.parameters import Parameters, State
from bayes_mrdd.designs.latent.rows import LatentRows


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


@dataclass(frozen=True)
class Pilot:
    """Rough parameters, and each person's answers as a normal measurement of their ability.

    Attributes
    ----------
    measure, precision
        The answers' likelihood is about that of ``measure ~ N(ability, 1 / precision)``.
    """

    parameters: Parameters
    measure: np.ndarray
    precision: np.ndarray

    @property
    def reliability(self) -> np.ndarray:
        """The precision of each `measure` as one of the site's ability."""
        return self.precision / (1 + self.precision)

    def site_measures(self, site: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same two things for each site's ability."""
        precision = np.bincount(site, self.reliability)
        return np.bincount(site, self.reliability * self.measure) / precision, precision


def measurement_pilot(responses: np.ndarray, site: np.ndarray | None) -> Pilot:
    a, d, mean, variance = rough_items(responses)
    precision = np.maximum(1 / variance - 1, 0.01)
    pilot = Pilot(Parameters(a, d), mean * (1 + precision) / precision, precision)
    if site is None:
        return pilot
    # Ability has variance 1 in all so far. Rescale it to variance 1 within sites.
    measure, weight = pilot.site_measures(site)
    between = np.average(measure**2 - 1 / weight, weights=weight) / (
        1 - len(weight) / len(site) / 2
    )
    between = np.clip(between, 0.02, 0.8)
    unit = np.sqrt(1 - between)
    parameters = Parameters(a * unit, d, site_ability_sd=np.sqrt(between) / unit)
    return Pilot(parameters, pilot.measure / unit, precision * unit**2)


def full_pilot(rows: LatentRows) -> Pilot:
    """Adds the outcome's parameters, by least squares on shrunken abilities."""
    site, used = rows.sites.codes, rows.has_outcome
    pilot = measurement_pilot(rows.responses, site if rows.has_sites else None)
    (measure, precision), between = pilot.site_measures(site), pilot.parameters.site_ability_sd**2
    theta = (measure * between / (between + 1 / precision))[site]
    delta = pilot.reliability * (pilot.measure - theta)
    covariates, treated = rows.covariates.values, rows.treated
    spread = covariates[used].std(axis=0)
    columns = [np.ones(len(site)), theta, delta, treated, covariates / spread]
    design, y = np.column_stack(columns)[used], rows.outcome[used] - rows.outcome[used].mean()
    found = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ y)
    residual_sd = (y - design @ found).std()
    parameters = replace(
        pilot.parameters,
        intercept=rows.outcome[used].mean() + found[0],
        between_slope=found[1],
        within_slope=found[2],
        ate=found[3],
        covariate_slope=found[4:] / spread,
        sigma=0.85 * residual_sd,
        intercept_sd=0.3 * residual_sd,
        residual_effect_sd=0.0 if rows.hierarchical else 0.25 * residual_sd,
    )
    return replace(pilot, parameters=parameters)
