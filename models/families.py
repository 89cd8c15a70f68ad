"""A sharp RD with a Bernoulli or Student-t outcome, one row at a time.

For unit i in site j, with T its assignment and x its score minus the cutoff, in bandwidths:

    eta_ij = alpha_j + b_j T + slope_1 x + slope_2 T x
    y_ij ~ Bernoulli(expit(eta_ij)), or StudentT(nu, eta_ij, sigma)

This is firc1, but with random intercepts: a fixed one has no estimate where a site's outcomes all
agree. They are correlated with b_j, and centred on a line in the site's treated share and mean
score, which keeps the effect a comparison within sites (Mundlak 1978). With a Bernoulli outcome,
the site's effect is the difference in probability at the cutoff.
"""

import numpy as np
import pymc as pm

from models.firc import pooled_residual_sd


def other_family(
    y: np.ndarray, x: np.ndarray, treated: np.ndarray, site: np.ndarray, family: str
) -> pm.Model:
    """`site` numbers the sites from 0, and `family` is "bernoulli" or "student_t"."""
    n = np.bincount(site)
    means = np.column_stack([np.bincount(site, column) / n for column in (treated, x)])
    means = (means - means.mean(axis=0)) / means.std(axis=0)
    prefix, origin, outcome_sd, residual_sd = "logit_", 0.0, 1.0, 2.0
    if family == "student_t":
        prefix, origin, outcome_sd = "", float(np.median(y)), y.std(ddof=1)
        residual_sd = pooled_residual_sd(y, np.column_stack([treated, x, treated * x]), site)

    with pm.Model() as model:
        effect = pm.Normal(f"{prefix}effect", 0, 2.5 * outcome_sd)
        effect_sd = pm.HalfStudentT(f"{prefix}effect_sd", nu=4, sigma=0.5 * residual_sd)
        slope = pm.Normal("slope", 0, 2.5 * outcome_sd, shape=2)
        intercept = pm.Normal("intercept", 0, 2.5 * outcome_sd)
        intercept_slope = pm.Normal("intercept_slope", 0, outcome_sd, shape=2)
        intercept_sd = pm.HalfStudentT("intercept_sd", nu=4, sigma=outcome_sd)
        correlation = pm.Deterministic("correlation", 2 * pm.Beta("link", 2, 2) - 1)

        z = pm.Normal("z", shape=(2, len(n)))
        b = effect + effect_sd * z[0]
        alpha = origin + intercept + (means * intercept_slope).sum(axis=1)
        alpha += intercept_sd * (correlation * z[0] + pm.math.sqrt(1 - correlation**2) * z[1])
        eta = alpha[site] + b[site] * treated + slope[0] * x + slope[1] * treated * x

        if family == "bernoulli":
            pm.Bernoulli("y", logit_p=eta, observed=y)
            b = pm.math.sigmoid(alpha + b) - pm.math.sigmoid(alpha)
        else:
            nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("sigma", 2.5 * residual_sd)
            pm.StudentT("y", nu=nu, mu=eta, sigma=sigma, observed=y)
        pm.Deterministic("site_effect", b)
    return model
