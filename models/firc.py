"""Fixed intercepts and random coefficients (FIRC), one row at a time.

For unit i in site j, with T its assignment and x its score minus the cutoff, in bandwidths:

    y_ij = alpha_j + b1_j T + b2_j x + b3_j T x + e_ij        e_ij ~ N(0, sigma^2)
    (b1_j, b2_j, b3_j) ~ N((effect, slope), Sigma)            alpha_j flat

firc2 lets all three coefficients vary between sites, firc3 the first two, firc1 the first.
After Litschwartz and Miratrix (2021).
"""

import numpy as np
import pymc as pm


def firc(
    y: np.ndarray, x: np.ndarray, treated: np.ndarray, site: np.ndarray, n_random: int = 3
) -> pm.Model:
    """`site` numbers the sites from 0. The first `n_random` coefficients vary between them."""
    columns = np.column_stack([treated, x, treated * x])
    n_sites = int(site.max()) + 1
    outcome_sd, residual_sd = y.std(ddof=1), pooled_residual_sd(y, columns, site)

    with pm.Model() as model:
        effect = pm.Normal("effect", 0, 2.5 * outcome_sd)
        slope = pm.Normal("slope", 0, 2.5 * outcome_sd, shape=2)
        sigma = pm.HalfNormal("sigma", 2.5 * residual_sd)
        effect_sd = pm.HalfStudentT("effect_sd", nu=4, sigma=0.5 * residual_sd)
        intercept = pm.Flat("site_intercept", shape=n_sites)

        z = pm.Normal("z", shape=(n_sites, n_random))
        if n_random == 1:
            departure = effect_sd * z
        else:
            slope_sd = pm.Exponential("slope_sd", scale=0.25 * residual_sd, shape=n_random - 1)
            # Only the correlations of this matrix are used, as our SDs have priors of their own.
            factor, _, unused_sd = pm.LKJCholeskyCov(
                "lkj", n=n_random, eta=2, sd_dist=pm.LogNormal.dist(0, 0.1)
            )
            sd = pm.math.concatenate([effect_sd[None], slope_sd])
            departure = z @ (factor * (sd / unused_sd)[:, None]).T
        pm.Deterministic("site_effect", effect + departure[:, 0])

        mean = intercept[site] + effect * treated + slope[0] * x + slope[1] * treated * x
        mean += (departure[site] * columns[:, :n_random]).sum(axis=1)
        pm.Normal("y", mean, sigma, observed=y)
    return model


def pooled_residual_sd(y: np.ndarray, columns: np.ndarray, site: np.ndarray) -> float:
    """The residual SD of least squares with one intercept a site, to scale the priors by."""
    n = np.bincount(site)
    within = np.column_stack([v - (np.bincount(site, v) / n)[site] for v in (*columns.T, y)])
    rss = np.linalg.lstsq(within[:, :-1], within[:, -1])[1].item()
    return float(np.sqrt(rss / (len(y) - len(n) - columns.shape[1])))
