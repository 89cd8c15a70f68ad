"""Pareto-smoothed weights that leave a site or a row out (Vehtari et al. 2017), by ArviZ."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.support.errors import DataError, warn
from bayes_mrdd.support.lazy import array_stats, arviz_stats, xr
from bayes_mrdd.support.progress import Progress
from bayes_mrdd.support.quiet import without_warnings
from bayes_mrdd.support.text import count, listing

_FEWEST_DRAWS, _MANY_UNITS = 25, 5000


def log_weights(values: np.ndarray, efficiency: float = 1) -> tuple[np.ndarray, np.ndarray]:
    """Weights and Pareto k, from log likelihoods as (units, draws).

    A site of one row with an intercept of its own says nothing, so its weights are equal.
    """
    if (draws := values.shape[1]) < _FEWEST_DRAWS:
        raise DataError(
            f"Leaving out needs at least {_FEWEST_DRAWS} draws, and to be reliable a thousand, but "
            f"there are {draws}. Ask for more with draws=."
        )
    weights, k = np.full(values.shape, -np.log(draws)), np.zeros(len(values))
    if (varies := np.ptp(values, axis=1) > 1e-10).any():
        weights[varies], k[varies] = array_stats.psislw(values[varies], r_eff=efficiency)
    return weights, k


def influence(by_site: np.ndarray, draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The mean of each of the `draws` with each site left out, from the sites' log likelihoods."""
    (weights, k), columns = log_weights(by_site.T), {}
    for name, values in draws.items():
        columns[name] = np.exp(weights) @ values.ravel()
        columns[f"{name}_shift"] = (columns[name] - values.mean()) / values.std()
    return pd.DataFrame(columns | {"pareto_k": k})


def loo(tree: "xr.DataTree", unit: str, progress: bool) -> Any:
    (values,) = tree["log_likelihood"].to_dataset().transpose(unit, "chain", "draw").values()
    if len(values) > _MANY_UNITS:
        Progress(progress)(
            f"Leaving out each of {count(len(values), unit)}; allow a second a thousand."
        )
    efficiency = _efficiency(tree["posterior"].to_dataset())
    weights, k = log_weights(values.values.reshape(len(values), -1), efficiency)
    with without_warnings(starting="Estimated shape parameter of Pareto"):
        found = arviz_stats.loo(
            tree,
            pointwise=True,
            reff=efficiency,
            log_weights=values.copy(data=weights.reshape(values.shape)),
            pareto_k=values.isel(chain=0, draw=0, drop=True).copy(data=k),
        )
    if (high := k > found.good_k).any():
        labels = listing(values[unit].values[high])
        warn(
            f"Pareto k is above {found.good_k:.2f} for {count(high.sum(), unit)} ({labels}), so "
            "the estimate is too hopeful. Each has a large hold on the fit; refit without it."
        )
    return found


def _efficiency(posterior: "xr.Dataset") -> float:
    """The mean effective sample size, over the number of draws."""
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    if shape[0] == 1 or shape[1] < 4:
        return 1.0
    draws = np.concatenate([x.values.reshape(*shape, -1) for x in posterior.values()], axis=2)
    ess = array_stats.ess(np.moveaxis(draws, 2, 0), method="mean")
    return float(np.nanmean(ess) / np.prod(shape))
