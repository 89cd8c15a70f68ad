"""Random-coefficient instrumental variables, one row at a time.

For unit i in site j, with T its assignment, M its 0/1 take-up and y its outcome:

    M_ij = a_j + compliance_j T + slopes + v_ij
    y_ij = c_j + compliance_j effect_j T + slopes + w_ij          a_j, c_j flat
    compliance_j ~ N(compliance, compliance_sd^2)                 effect_j ~ N(effect, effect_sd^2)

Selection into take-up makes v and w correlated: w = as_treated_slope v + e. With `correlated`, a
site's effect is correlated with its compliance. A fuzzy RD has slopes on x, the score minus the
cutoff in bandwidths, and on T x. They vary between sites as in firc2, and the site's departures
in take-up's slopes pass into the outcome as v does.

The design is that of Raudenbush, Reardon and Nomi (2012).
"""

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable


def iv(
    y: np.ndarray,
    takeup: np.ndarray,
    assigned: np.ndarray,
    site: np.ndarray,
    x: np.ndarray | None = None,
    correlated: bool = False,
) -> pm.Model:
    """`site` numbers the sites from 0. Give `x` for a fuzzy RD, and none for a trial."""
    n_sites = int(site.max()) + 1
    terms = np.empty((len(y), 0)) if x is None else np.column_stack([x, assigned * x])
    dummies = np.eye(n_sites)[site]
    y_noise = residual_sd(y, [dummies, assigned, terms])
    takeup_noise = residual_sd(takeup, [dummies, dummies * assigned[:, None], terms])
    y_sd, takeup_sd = y.std(ddof=1), takeup.std(ddof=1)

    with pm.Model() as model:
        compliance = pm.Normal("compliance", 0, 2.5 * takeup_sd)
        compliance_sd = pm.HalfStudentT("compliance_sd", nu=4, sigma=0.5 * takeup_sd)
        effect = pm.Normal("effect", 0, 2.5 * y_sd)
        effect_sd = pm.HalfStudentT("effect_sd", nu=4, sigma=0.5 * y_noise)
        as_treated_slope = pm.Normal("as_treated_slope", 0, 2.5 * y_noise / takeup_noise)

        u, takeup_slopes, takeup_site_slopes = by_site(
            "takeup_", terms, site, takeup_sd, takeup_noise
        )
        z, y_slopes, y_site_slopes = by_site("", terms, site, y_sd, y_noise)
        if correlated:
            link = pm.Deterministic("compliance_effect_correlation", 2 * pm.Beta("link", 2, 2) - 1)
            z = link * u + pm.math.sqrt(1 - link**2) * z
        site_compliance = pm.Deterministic("site_compliance", compliance + compliance_sd * u)
        site_effect = pm.Deterministic("site_effect", effect + effect_sd * z)

        expected = pm.Flat("a", shape=n_sites)[site] + site_compliance[site] * assigned
        expected += takeup_slopes
        takeup_sigma = pm.HalfNormal("takeup_sigma", 2.5 * takeup_noise)
        pm.Normal("takeup", expected + takeup_site_slopes, takeup_sigma, observed=takeup)

        mean = pm.Flat("c", shape=n_sites)[site] + (site_compliance * site_effect)[site] * assigned
        mean += y_slopes + y_site_slopes + as_treated_slope * (takeup - expected)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2.5 * y_noise), observed=y)
    return model


def by_site(
    prefix: str, terms: np.ndarray, site: np.ndarray, sd: float, noise: float
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """A standard normal for each site, and what the mean and the site's slopes add to a row."""
    z = pm.Normal(f"{prefix}z", shape=(int(site.max()) + 1, 1 + terms.shape[1]))
    if not terms.shape[1]:
        return z[:, 0], 0, 0
    slope = pm.Normal(f"{prefix}slope", 0, 2.5 * sd, shape=2)
    slope_sd = pm.Exponential(f"{prefix}slope_sd", scale=0.25 * noise, shape=2)
    # Only the correlations of this matrix are used, as our SDs have priors of their own.
    factor, _, unused_sd = pm.LKJCholeskyCov(
        f"{prefix}lkj", n=3, eta=2, sd_dist=pm.LogNormal.dist(0, 0.1)
    )
    z = z @ (factor / unused_sd[:, None]).T
    return z[:, 0], (terms * slope).sum(axis=1), (terms * (slope_sd * z[:, 1:])[site]).sum(axis=1)


def residual_sd(y: np.ndarray, columns: list[np.ndarray]) -> float:
    """The residual SD of least squares, to scale the priors by."""
    design = np.column_stack(columns)
    return float(np.sqrt(np.linalg.lstsq(design, y)[1].item() / (len(y) - design.shape[1])))
