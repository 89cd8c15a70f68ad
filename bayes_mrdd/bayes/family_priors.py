"""The default priors for a Bernoulli or Student-t outcome, in the kernel's order."""

import numpy as np

from bayes_mrdd.bayes.priors import POSITIVE, Prior, Priors
from bayes_mrdd.data.families import FamilyRegression

FAMILY_DIMS: dict[str, tuple[str, ...]] = {
    "slope": ("term",),
    "covariate_slope": ("covariate",),
    "moderator_effect": ("moderator",),
    "moderator_logit_effect": ("moderator",),
    "intercept_slope": ("intercept_predictor",),
    "slope_sd": ("random_term",),
}


def family_coords(data: FamilyRegression) -> dict[str, tuple[str, ...]]:
    regression = data.rows.regression
    return {
        "term": regression.slopes,
        "covariate": regression.covariates,
        "moderator": regression.moderators.names,
        "intercept_predictor": data.predictors.names,
        "random_term": regression.slopes[: max(data.n_random - 1, 0)],
    }


def family_priors(data: FamilyRegression) -> Priors:
    """The Gaussian model's. In logits, the outcome's SD counts as 1 and the residual SD as 2."""
    regression = data.rows.regression
    outcome_sd, residual_sd = regression.products.total_sd()[-1], regression.least_squares()[1]
    if data.binary:
        outcome_sd, residual_sd = 1.0, 2.0

    def location(unit: np.ndarray | float = 1.0) -> Prior:
        return Prior("Normal", {"mu": 0.0, "sigma": 2.5 * outcome_sd / unit})

    def spread(scale: float) -> Prior:
        return Prior("HalfStudentT", {"nu": 4.0, "sigma": scale}, POSITIVE)

    priors = {
        data.name("effect"): location(),
        "slope": location(),
        "covariate_slope": location(data.rows.covariates.std(axis=0, ddof=1)),
        data.name("moderator_effect"): location(regression.moderators.values.std(axis=0)),
        "intercept": location(),
        "intercept_slope": location(2.5),
        data.name("effect_sd"): spread(0.5 * residual_sd),
        "slope_sd": Prior("Exponential", {"scale": 0.25 * residual_sd}, POSITIVE),
        "intercept_sd": spread(outcome_sd),
        "correlation": Prior("LKJ", {"eta": 2.0}),
        "nu": Prior("Gamma", {"alpha": 2.0, "beta": 0.1}, POSITIVE),
        **dict.fromkeys(data.sigmas, Prior("HalfNormal", {"sigma": 2.5 * residual_sd}, POSITIVE)),
    }
    coords = family_coords(data)
    labels = {name: coords[FAMILY_DIMS[name][0]] for name in priors if name in FAMILY_DIMS}
    absent = [name for name, entries in labels.items() if not entries]
    absent += ["nu"] * data.binary + [data.name("effect_sd"), "correlation"] * (not data.n_random)
    return Priors({name: prior for name, prior in priors.items() if name not in absent}, labels)
