"""The spline against the whole basis, written out from the formulas, one row at a time."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from bayes_mrdd.reference import roughness, spline
from tests.support import assert_same_posterior, sharp, simulated

EVERY_ROW = {"order": "smooth", "bandwidth": np.inf}


def whole_basis(rows):
    basis, columns = rows.trend.spline.basis, []
    for arm, edges in enumerate(basis.edges):
        u = np.abs(rows.x) / basis.unit * (rows.treated == arm)
        columns.append(u**2 / 4)
        for a, b in pairwise(edges):
            columns.append(((u - a).clip(0) ** 3 - (u - b).clip(0) ** 3) / (6 * (b - a) ** 0.5))
    signed = np.where(rows.treated, 1, -1) * np.abs(rows.x) / basis.unit
    return np.column_stack([*columns, *(np.isclose(signed, x) for x in basis.heaps)])


def lines(rows):
    t = 1.0 * rows.treated
    return np.column_stack([t, np.ones(len(t)), rows.x, t * rows.x, rows.covariates.values])


def generalised_least_squares(rows, columns):
    """The jump's weights and its variance, if the columns' coefficients are standard normal."""
    x, covariance = lines(rows), np.eye(len(rows.x)) + columns @ columns.T
    weighted = np.linalg.solve(covariance, x)
    inverse = np.linalg.inv(x.T @ weighted)
    return weighted @ inverse[0], inverse[0, 0]


def one_site(step=0.0, **options):
    frame = simulated(sites=1, site_size=400, bend=0.8, score_step=step)
    frame["score"] -= 0.8
    if step:
        frame["outcome"] += 0.3 * np.cos(1000 * frame["score"])
    return sharp(frame, site=None, covariates="age", **EVERY_ROW | options)


@pytest.mark.parametrize("step", [0, 0.2])
def test_the_bends_give_the_estimate_and_variance_of_the_whole_basis(step):
    study = one_site(step)
    rows, bends = study._assignment.kept.rows, study._assignment.kept.rows.trend.spline
    assert (bends.heap_sd > 0) == bool(step)
    scales = spline.Smoother(rows)._scale
    weights, variance = generalised_least_squares(rows, whole_basis(rows) * scales)
    assert bends.loadings.shape[1] < 21
    reml = study.reference("pooled").summary()
    assert reml.loc["effect", "estimate"] == pytest.approx(weights @ rows.outcome)
    assert reml.loc["effect", "se"] / reml.loc["sigma", "estimate"] == pytest.approx(variance**0.5)


def test_the_robust_error_is_hc2_plus_the_bias_that_the_prior_expects():
    study = one_site()
    rows = study._assignment.kept.rows
    bends = rows.trend.spline.columns(rows.x, rows.treated)
    x = np.hstack([lines(rows), bends])
    prior = np.diag(np.arange(x.shape[1]) >= 5)
    solver = np.linalg.solve(x.T @ x + prior, x.T)
    coefficients = solver @ rows.outcome
    residual = rows.outcome - x @ coefficients
    variance = (residual @ residual + coefficients @ prior @ coefficients) / (len(x) - x.shape[1])
    hc2 = solver[0] ** 2 @ (residual**2 / (1 - np.einsum("ia,ai->i", x, solver)))
    expected = np.sqrt(hc2 + variance * ((solver[0] @ bends) ** 2).sum())
    assert study.reference().summary().loc["effect", "se"] == pytest.approx(expected)


def test_the_marginal_likelihood_is_that_of_the_rows():
    rows = one_site(0.2)._assignment.kept.rows
    smoother, basis, x = spline.Smoother(rows), whole_basis(rows), lines(rows)
    found = smoother._log_posterior(smoother._products, spline._HEAP_SDS)[0]
    found -= roughness._PRIOR + spline._HEAP_PRIOR[:, None, None]

    def restricted(heap, taper, size):
        smooth = roughness.ROUGHNESS[size] * smoother._tapers[taper]
        columns = basis * np.append(smooth, np.full(basis.shape[1] - 32, spline._HEAP_SDS[heap]))
        covariance = np.eye(len(x)) + columns @ columns.T
        inverse = np.linalg.inv(covariance)
        projection = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
        log_dets = sum(np.linalg.slogdet(m)[1] for m in (covariance, x.T @ inverse @ x))
        df = len(x) - x.shape[1]
        return -(log_dets + df * np.log(rows.outcome @ projection @ rows.outcome)) / 2

    places = [(0, 0, 5), (6, 1, 30), (11, 2, 40)]
    gaps = [found[at] - restricted(*at) for at in places]
    assert np.ptp(gaps) < 1e-5


def test_the_posterior_is_the_conjugate_one():
    study = one_site()
    fit, rows = study.fit(seed=1, progress=False), study._assignment.kept.rows
    columns = rows.matrix(rows.terms.only("predictors"))
    x, y = columns - columns.mean(axis=0), rows.outcome - rows.outcome.mean()
    names = "effect", "slope", "bend", "covariate_slope"
    sizes = 1, 2, len(rows.terms.columns("bend")), 1
    sds = np.repeat([fit.priors[name].parameters["sigma"] for name in names], sizes)
    precisions = fit.idata["posterior"]["sigma"].values[..., None, None] ** -2
    covariance = np.linalg.inv(precisions * (x.T @ x) + np.diag(sds**-2))
    mean = (precisions * covariance) @ (x.T @ y)
    exact = stats.norm.rvs(mean[..., 0], covariance[..., 0, 0] ** 0.5, random_state=1)
    assert_same_posterior(fit.idata["posterior"]["effect"], exact)
