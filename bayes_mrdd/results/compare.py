"""Several results in one table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_mrdd.results.base import Result
from bayes_mrdd.results.display import side_by_side
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.sampling.compat import compare_loo
from bayes_mrdd.support.errors import DataError, check_choice


def compare(results: Mapping[str, Result], level: float = 0.95) -> pd.DataFrame:
    """Put the summaries of several fits and estimates side by side.

    Parameters
    ----------
    results
        `Fit` and `Estimate` objects, under the labels that the table should show.
    level
        The intervals' probability.

    Returns
    -------
    pandas.DataFrame
        Indexed by `quantity` and `result`, so ``table.loc["effect"]`` has one row a result.
        Beside `estimate`, `se`, `lower` and `upper` stand `n` and `n_sites`, as estimators may
        use different rows.
    """
    if not isinstance(results, Mapping) or not results:
        raise DataError(
            "compare takes a dict of results, such as {'Bayes': fit, 'REML': estimate}."
        )
    for label, result in results.items():
        if not isinstance(result, Result):
            raise DataError(f"{label!r} is a {type(result).__name__}, not a Fit or an Estimate.")
    return side_by_side(results, level)


def compare_models(fits: Mapping[str, Fit], by: str = "site") -> pd.DataFrame:
    """Rank Bayesian fits of the same data by how well they predict, with ArviZ's `compare`.

    Parameters
    ----------
    fits
        Two or more, under the labels that the table should show.
    by
        What is left out in turn: a "site" or a "row". See `Fit.log_likelihood`.

    Returns
    -------
    pandas.DataFrame
        ArviZ's table, the best model first. A difference in `elpd` of under 4, or under twice its
        `dse`, decides nothing.
    """
    check_choice("by", by, ["site", "row"])
    values = list(fits.values()) if isinstance(fits, Mapping) else []
    if len(values) < 2 or not all(isinstance(fit, Fit) for fit in values):
        raise DataError("compare_models takes a dict of two or more Bayesian fits.")
    if by == "site" and any(fit._is_users for fit in values):
        raise DataError("A model of your own is compared by its rows. Use by='row'.")
    first, *others = models = [fit._predictions.observations for fit in values]
    for other in others:
        pairs = zip(first.observed.values(), other.observed.values(), strict=False)
        if len(first.observed) != len(other.observed) or not all(
            np.array_equal(a, b, equal_nan=True) for a, b in pairs
        ):
            raise DataError(
                "These fits are not of the same rows in the same order, so their scores cannot be "
                "compared. A bandwidth, a missing covariate or the model 'meta' changes the rows."
            )
        if by == "site" and not first.sites.equals(other.sites):
            raise DataError("These fits have different sites. Use by='row'.")
        if by == "site" and first.contrasts != other.contrasts:
            raise DataError(
                "A model with fixed intercepts does not predict a new site's level, and one with "
                "random intercepts does. Use by='row'."
            )
    if len({list(x.observed.values())[-1].dtype.kind == "f" for x in models}) > 1:
        raise DataError("A Bernoulli model's probabilities cannot be compared with densities.")
    if len(given := {x.given for x in models}) > 1:
        raise DataError(f"One model takes {max(given)} as given, and another scores them too.")
    if len({x.has_zeros for x in models}) > 1:
        raise DataError("A two-part model's probability of zero cannot be compared with a density.")
    return compare_loo({label: fit.loo(by) for label, fit in fits.items()})
