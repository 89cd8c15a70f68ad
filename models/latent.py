"""Multilevel latent RD, with one ability parameter a person.

Person i in site j has ability theta_j + delta_ij, and is assigned (T) by their sum score in MRD or
by their site's mean score in HRD:

    theta_j ~ N(0, site_ability_sd^2)        delta_ij ~ N(0, 1)
    logit P(item k right) = a_k (theta_j + delta_ij) + d_k
    y_ij = b0 + bB theta_j + bW delta_ij + u0_j
           + T (tau0 + tauB theta_j + tauW delta_ij + u1_j) + e_ij        e_ij ~ N(0, sigma^2)

(u0, u1) are bivariate normal. HRD has no u1 and no tauW. T is a function of the items, so it adds
nothing to the likelihood.
"""

import numpy as np
import pymc as pm


def latent_rd(
    responses: np.ndarray, y: np.ndarray, treated: np.ndarray, site: np.ndarray, design: str
) -> pm.Model:
    """`responses` is (people, items) of 0 and 1. `site` numbers the sites from 0."""
    (n_people, n_items), n_sites, s = responses.shape, int(site.max()) + 1, y.std(ddof=1)

    with pm.Model() as model:
        a = pm.LogNormal("discrimination", 0, 0.75, shape=n_items)
        d = pm.Normal("easiness", 0, 3, shape=n_items)
        z = pm.Normal("z", shape=(3 if design == "mrd" else 2, n_sites))
        site_ability_sd = pm.HalfStudentT("site_ability_sd", nu=4, sigma=1)
        theta = pm.Deterministic("site_ability", site_ability_sd * z[0])
        delta = pm.Normal("delta", shape=n_people)
        pm.Bernoulli(
            "responses", logit_p=(theta[site] + delta)[:, None] * a + d, observed=responses
        )

        level = pm.Normal("intercept", y.mean(), 2.5 * s)
        level += pm.Normal("between_slope", 0, 1.5 * s) * theta
        level += pm.HalfStudentT("intercept_sd", nu=4, sigma=0.5 * s) * z[1]
        mean = level[site] + pm.Normal("within_slope", 0, 2.5 * s) * delta

        effect = (
            pm.Normal("ate", 0, 2.5 * s) + pm.Normal("effect_between_slope", 0, 1.5 * s) * theta
        )
        if design == "mrd":
            # LKJ(2), for one correlation.
            rho = pm.Deterministic("correlation", 2 * pm.Beta("correlation_raw", 2, 2) - 1)
            u1 = rho * z[1] + pm.math.sqrt(1 - rho**2) * z[2]
            effect += pm.HalfStudentT("residual_effect_sd", nu=4, sigma=0.5 * s) * u1
            mean += treated * pm.Normal("effect_within_slope", 0, 2.5 * s) * delta
        mean += treated * pm.Deterministic("site_effect", effect)[site]
        pm.Normal("y", mean, pm.HalfNormal("sigma", s), observed=y)
    return model
