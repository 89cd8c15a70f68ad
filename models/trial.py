"""A multisite trial, one row at a time.

For person i in site j, with T their random assignment:

    y_ij = alpha_j + effect_j T + e_ij        e_ij ~ N(0, sigma_control^2 or sigma_treated^2)

    firc    alpha_j flat                              effect_j ~ N(effect, effect_sd^2)
    rirc    (alpha_j, effect_j) bivariate normal
    ricc    alpha_j ~ N(intercept, intercept_sd^2)    effect_j = effect

The mean of effect_j over these sites is fp_site, and over their people fp_person. `effect` is its
mean over the population of sites. After Miratrix, Weiss and Henderson (2020).
"""

import numpy as np
import pymc as pm

from models.firc import pooled_residual_sd


def trial(y: np.ndarray, assigned: np.ndarray, site: np.ndarray, name: str = "firc") -> pm.Model:
    """`site` numbers the sites from 0."""
    n = np.bincount(site)
    outcome_sd, residual_sd = y.std(ddof=1), pooled_residual_sd(y, assigned[:, None], site)

    with pm.Model() as model:
        effect = pm.Normal("effect", 0, 2.5 * outcome_sd)
        z, departure = np.zeros(len(n)), np.zeros(len(n))
        if name != "ricc":
            z = pm.Normal("z", shape=len(n))
            departure = z * pm.HalfStudentT("effect_sd", nu=4, sigma=0.5 * residual_sd)
        site_effect = pm.Deterministic("site_effect", effect + departure)
        pm.Deterministic("fp_site", site_effect.mean())
        pm.Deterministic("fp_person", (site_effect * n).sum() / n.sum())

        if name == "firc":
            alpha = pm.Flat("site_intercept", shape=len(n))
        else:
            u = pm.Normal("u", shape=len(n))
            if name == "rirc":
                correlation = pm.Deterministic("correlation", 2 * pm.Beta("link", 2, 2) - 1)
                u = correlation * z + pm.math.sqrt(1 - correlation**2) * u
            intercept = pm.Normal("intercept", 0, 2.5 * outcome_sd)  # from the outcome's mean
            alpha = y.mean() + intercept + u * pm.HalfStudentT("intercept_sd", 4, outcome_sd)

        sigma_control = pm.HalfNormal("sigma_control", 2.5 * residual_sd)
        sigma_treated = pm.HalfNormal("sigma_treated", 2.5 * residual_sd)
        sigma = sigma_treated * assigned + sigma_control * (1 - assigned)
        pm.Normal("y", alpha[site] + site_effect[site] * assigned, sigma, observed=y)
    return model
