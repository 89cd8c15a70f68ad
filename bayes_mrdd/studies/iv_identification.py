"""Can the effect of take-up be estimated at all? If not, say why."""

import numpy as np

from bayes_mrdd.data.instruments import SiteInstruments
from bayes_mrdd.data.products import first_dependent
from bayes_mrdd.errors import DataError
from bayes_mrdd.reference.iv.first_stage import cragg_donald
from bayes_mrdd.studies.identification import check_regression
from bayes_mrdd.text import count, listing, p_value

_NEGLIGIBLE = 1e-11
# Mediators count as told apart if the test of that passes at this level.
_ALPHA = 0.01


def check_instruments(data: SiteInstruments, outcome: str) -> None:
    k, p = len(data.takeup), data.n_exogenous
    check_regression(data.regression(np.eye(k + 1)[k]), outcome)
    _check_site_jumps(data)
    gram, forms = data.products.gram.sum(axis=0), data.reduced_forms
    for i, name in enumerate(data.takeup):
        if forms.explained[i, i] <= _NEGLIGIBLE * gram[p + i, p + i]:
            detail = "is constant within" if gram[p + i, p + i] == 0 else "is unmoved by it in"
            raise DataError(
                f"There is no first stage: assignment must move take-up, but {name!r} {detail} "
                "every site. Check the column, or estimate the effect of assignment itself."
            )
    if k > 1:
        _check_distinct(data)
    if _outcome_noise(forms.residual, np.diag(gram)[p:]) <= _NEGLIGIBLE:
        raise DataError(
            f"The outcome {outcome!r} follows exactly from take-up and the predictors, so it has "
            "no noise to model."
        )


def _outcome_noise(residual: np.ndarray, sizes: np.ndarray) -> float:
    """The share of the outcome's sum of squares that take-up and the predictors leave."""
    shares = residual / np.sqrt(np.outer(sizes, sizes))
    # A kind of take-up with no noise explains nothing; the ridge keeps its rounding error out.
    noise = shares[:-1, :-1] + 1e-13 * np.eye(len(sizes) - 1)
    return float(shares[-1, -1] - shares[-1, :-1] @ np.linalg.solve(noise, shares[-1, :-1]))


def _check_site_jumps(data: SiteInstruments) -> None:
    """The controls keep some variation once each site has its own coefficient of assignment."""
    products, p = data.products, data.n_exogenous
    if products.within_df <= len(data.sites) + p + len(data.takeup):
        raise DataError(
            f"{count(products.n.sum(), 'row')} are too few to give each of "
            f"{count(len(data.sites), 'site')} an intercept and a compliance of its own."
        )
    gram = products.gram[:, :p, :p]
    rest = gram.sum(axis=0) - (gram[:, 0] / gram[:, :1, 0]).T @ gram[:, 0]
    dependent = first_dependent(rest[1:, 1:], np.einsum("jaa->a", gram)[1:])
    if dependent is not None:
        raise DataError(
            f"The slope on {(*data.slopes, *data.covariates)[dependent]!r} cannot be told from "
            "the sites' own effects of assignment: it does not vary enough within a site's arms."
        )


def _check_distinct(data: SiteInstruments) -> None:
    names, needed = listing(data.takeup, None), len(data.takeup) * data.design.shape[1] + 1
    cannot = f"The effects of {names} cannot be told apart"
    if len(data.sites) < needed:
        raise DataError(f"{cannot} with {count(len(data.sites), 'site')}; that takes {needed}.")
    test = cragg_donald(data)
    if test.p > _ALPHA:
        raise DataError(
            f"{cannot}. That needs sites where assignment moves them in different proportions, "
            f"and here the proportions differ no more than by chance (Cragg-Donald F = "
            f"{max(test.f, 0):.2f}, {p_value(test.p)}). Combine them, or leave one out."
        )
