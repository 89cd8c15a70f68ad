"""A quick, rough fit, to start MH-RM from and to give NUTS good coordinates."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_mrdd.kernels.abilities import rough_items
from bayes_mrdd.latent.parameters import Parameters
from bayes_mrdd.latent.rows import LatentRows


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
    pilot = measurement_pilot(rows.responses, site)
    measure, precision = pilot.site_measures(site)
    theta = (measure / (1 + 1 / (precision * pilot.parameters.site_ability_sd**2)))[site]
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
