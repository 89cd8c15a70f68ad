"""The ordinary local RD estimate on a latent RD's data, which needs no measurement model."""

from typing import NamedTuple

import numpy as np

from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.products import first_dependent, reduce_rows
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.designs.latent.rows import LatentRows
from bayes_mrdd.reference.least_squares import fit_llr
from bayes_mrdd.reference.sandwich import Errors, by_site

_MIN_SCORES_A_SIDE = 3
_MIN_SITES_A_SIDE = 10


class LocalRD(NamedTuple):
    """Local linear regression within `bandwidth` of the score at which `effect` is taken."""

    estimate: float
    se: float
    df: float
    bandwidth: float


def fit_local_rd(rows: LatentRows) -> LocalRD | None:
    """Within about one SD of the running variable, or None if the rows there cannot give lines."""
    assignment, used = rows.assignment, rows.has_outcome
    x = rows.running - assignment.margins[np.searchsorted(assignment.cutoffs, rows.cutoff)]
    distance, least = np.abs(x), _MIN_SITES_A_SIDE if rows.hierarchical else _MIN_SCORES_A_SIDE
    sides = [np.unique(distance[used & (rows.treated == arm)]) for arm in (0, 1)]
    bandwidth = max(rows.running[rows.units].std(), *(side[:least][-1] for side in sides))
    used = used & (distance <= bandwidth)
    labels, site = np.unique(rows.sites.codes[used], return_inverse=True)
    columns = np.column_stack([rows.treated, x, rows.treated * x, rows.outcome])[used]
    products = reduce_rows(columns, site)
    if rows.hierarchical or not rows.has_sites:
        return _between_units(products.mean if rows.hierarchical else columns, float(bandwidth))

    no_moderators = Predictors(np.empty((len(labels), 0)), ())
    slopes = ("score", "treated:score")
    regression = SiteRegression(products, rows.sites.labels[labels], slopes, (), no_moderators, 3)
    if regression.two_sided.sum() < 2 or first_dependent(products.gram.sum(axis=0)) is not None:
        return None
    found = fit_llr(regression, Errors("cr2"))
    se, df = np.sqrt(found.covariance[0, 0]), np.ravel(found.df)[0]
    return LocalRD(float(found.coefficients[0]), float(se), float(df), float(bandwidth))


def _between_units(means: np.ndarray, bandwidth: float) -> LocalRD | None:
    """Least squares on the sites' means, or on people. With one row a cluster, CR2 is HC2."""
    centred = np.column_stack([np.ones(len(means)), means - means.mean(axis=0)])
    if first_dependent(centred.T @ centred) is not None:
        return None
    design, y = centred[:, :-1], centred[:, -1]
    coefficients = np.linalg.solve(design.T @ design, design.T @ y)
    scores = design * (y - design @ coefficients)[:, None]
    grams = design[:, :, None] * design[:, None]
    variance, df = by_site(grams, scores, [1], "cr2", len(y), len(y) - 4)
    return LocalRD(float(coefficients[1]), float(np.sqrt(variance[0, 0])), float(df[0]), bandwidth)
