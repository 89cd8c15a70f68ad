"""Several results in one table."""

from collections.abc import Mapping

import pandas as pd

from bayes_mrdd.errors import DataError
from bayes_mrdd.results.base import COLUMNS, Result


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
    tables = {}
    for label, result in results.items():
        if not isinstance(result, Result):
            raise DataError(f"{label!r} is a {type(result).__name__}, not a Fit or an Estimate.")
        tables[label] = result.summary(level)[COLUMNS].assign(n=result.n, n_sites=result.n_sites)
    stacked = pd.concat(tables, names=["result", "quantity"]).swaplevel()
    first_seen = pd.factorize(stacked.index.get_level_values("quantity"))[0]
    return stacked.iloc[first_seen.argsort(kind="stable")]
