"""The fixed versions of options B and C: two-stage least squares with site intercepts.

A column is given by its weights, site by site, on the columns of a `SiteInstruments`.
"""

import numpy as np

from bayes_mrdd.data.products import first_dependent, invert
from bayes_mrdd.designs.iv.data import SiteInstruments
from bayes_mrdd.reference.sandwich import Errors
from bayes_mrdd.reference.solution import Solution, constant_effect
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


def one_instrument(data: SiteInstruments, errors: Errors) -> Solution:
    assigned, takeup = [data.column(0)], takeup_columns(data)
    instruments = assigned + data.moderated(assigned)
    return _two_stage(data, takeup + data.moderated(takeup), instruments, data.column(-1), errors)[
        0
    ]


def instruments_by_site(data: SiteInstruments, errors: Errors) -> list[Solution]:
    """One solution for each kind of take-up."""
    takeup, fitted = takeup_columns(data), fitted_by_site(data)
    instruments = fitted + data.moderated(fitted)
    return _two_stage(data, takeup + data.moderated(takeup), instruments, data.column(-1), errors)


def pooled_jump(data: SiteInstruments, weights: np.ndarray, errors: Errors) -> Solution:
    """The effect of assignment on a combination of the responses, by least squares."""
    assigned = [data.column(0), *data.moderated([data.column(0)])]
    return _two_stage(data, assigned, assigned, data.response(weights), errors)[0]


def _two_stage(
    data: SiteInstruments,
    regressors: list[np.ndarray],
    instruments: list[np.ndarray],
    outcome: np.ndarray,
    errors: Errors,
) -> list[Solution]:
    """As many instruments as regressors, in groups: the plain ones, then each moderator's."""
    controls = data.controls()
    x, z = (np.stack(columns + controls, axis=-1) for columns in (regressors, instruments))
    gram = data.products.gram
    fitted = z @ invert((z.mT @ gram @ z).sum(axis=0)) @ (z.mT @ gram @ x).sum(axis=0)
    grams = fitted.mT @ gram @ fitted
    sizes = np.einsum("jaa->a", x.mT @ gram @ x)
    if first_dependent(grams.sum(axis=0), sizes) is not None:
        message = "Assignment does not move take-up at all, so there is no first stage."
        if data.has_sites:
            message = (
                "On average over the sites, assignment does not move take-up at all, so this "
                "estimator has no first stage. The Bayesian models and option 'c' can use sites "
                "whose compliance differs in sign."
            )
        raise DataError(message)
    bread = invert(grams.sum(axis=0))
    coefficients = bread @ np.einsum("jab,jac,jc->b", fitted, gram, outcome, optimize=True)
    residual = (outcome - x @ coefficients)[..., None]
    n_groups, solutions = len(regressors) // data.design.shape[1], []
    for k in range(n_groups):
        reported = list(range(k, len(regressors), n_groups))
        covariance, df = errors.covariance(data.products, fitted, residual, reported)
        solutions.append(constant_effect(coefficients[reported], covariance, df, data.design))
    return solutions
