"""The fixed versions of options B and C: two-stage least squares with site intercepts.

A column is given by its weights, site by site, on the columns of a `SiteInstruments`.
"""

import numpy as np

from bayes_mrdd.data.products import first_dependent, invert
from bayes_mrdd.designs.iv.data import SiteInstruments
from bayes_mrdd.reference.solution import Solution, clustered, constant_effect
from bayes_mrdd.support.errors import DataError


def takeup_columns(data: SiteInstruments) -> list[np.ndarray]:
    return [data.column(data.n_exogenous + k) for k in range(len(data.takeup))]


def fitted_by_site(data: SiteInstruments) -> list[np.ndarray]:
    """Take-up as predicted from the controls and a coefficient of assignment for each site."""
    forms = data.reduced_forms
    columns = [np.zeros_like(data.products.mean) for _ in data.takeup]
    for k, column in enumerate(columns):
        column[:, 0], column[:, 1 : data.n_exogenous] = forms.jumps[:, k], forms.controls[:, k]
    return columns


def one_instrument(data: SiteInstruments, vcov: str) -> Solution:
    assigned, takeup = [data.column(0)], takeup_columns(data)
    instruments = assigned + data.moderated(assigned)
    return _two_stage(data, takeup + data.moderated(takeup), instruments, data.column(-1), vcov)[0]


def instruments_by_site(data: SiteInstruments, vcov: str) -> list[Solution]:
    """One solution for each kind of take-up."""
    takeup, fitted = takeup_columns(data), fitted_by_site(data)
    instruments = fitted + data.moderated(fitted)
    return _two_stage(data, takeup + data.moderated(takeup), instruments, data.column(-1), vcov)


def pooled_jump(data: SiteInstruments, weights: np.ndarray, vcov: str) -> Solution:
    """The effect of assignment on a combination of the responses, by least squares."""
    assigned = [data.column(0), *data.moderated([data.column(0)])]
    return _two_stage(data, assigned, assigned, data.response(weights), vcov)[0]


def _two_stage(
    data: SiteInstruments,
    regressors: list[np.ndarray],
    instruments: list[np.ndarray],
    outcome: np.ndarray,
    vcov: str,
) -> list[Solution]:
    """As many instruments as regressors, in groups: the plain ones, then each moderator's."""
    controls = data.controls()
    x, z = (np.stack(columns + controls, axis=-1) for columns in (regressors, instruments))
    gram = data.products.gram
    fitted = z @ invert((z.mT @ gram @ z).sum(axis=0)) @ (z.mT @ gram @ x).sum(axis=0)
    grams = fitted.mT @ gram @ fitted
    sizes = np.einsum("jaa->a", x.mT @ gram @ x)
    if first_dependent(grams.sum(axis=0), sizes) is not None:
        raise DataError(
            "On average over the sites, assignment does not move take-up at all, so this "
            "estimator has no first stage. The Bayesian models and option 'c' can use sites "
            "whose compliance differs in sign."
        )
    bread = invert(grams.sum(axis=0))
    coefficients = bread @ np.einsum("jab,jac,jc->b", fitted, gram, outcome, optimize=True)
    residual = outcome - x @ coefficients
    moments = np.einsum("jab,jb->ja", gram, residual)
    residual_df = data.products.within_df - len(coefficients)

    n_groups, solutions = len(regressors) // data.design.shape[1], []
    for k in range(n_groups):
        reported = list(range(k, len(regressors), n_groups))
        df: np.ndarray | float = residual_df
        if vcov == "classical":
            variance = max((residual * moments).sum(), 0) / residual_df
            covariance = variance * bread[np.ix_(reported, reported)]
        else:
            scores, n = np.einsum("jab,ja->jb", fitted, moments), data.products.n.sum()
            covariance, df = clustered(grams, scores, reported, vcov, n, residual_df)
        solutions.append(constant_effect(coefficients[reported], covariance, df, data.design))
    return solutions
