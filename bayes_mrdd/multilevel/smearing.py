"""What keeps a two-part model's mean from resting on the shape of its amounts."""

from collections.abc import Collection

import numpy as np
from scipy import stats

from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.rows import Rows

# The excess kurtosis of a long tail. The normal's is 0, and the exponential's 6.
_LONG_TAIL = 3.0
_FEW_VALUES = 10


def log_smearing(
    rows: Rows, chance: np.ndarray, size: np.ndarray, noise: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One draw of the factor by which each arm's outcomes exceed ``chance * size``, as a logarithm.

    It is Duan's (1983) smearing as a ratio of totals, by Rubin's (1981) Bayesian bootstrap of the
    rows or clusters. Each arm also gets one made-up amount, with the model's own `noise`, so that
    an arm with hardly any amounts still has a factor.
    """
    unit = rows.clusters.codes if rows.clusters else np.arange(len(size))
    weights = rng.standard_exponential(unit.max() + 1)[unit]
    observed = np.bincount(rows.treated, weights * rows.outcome)
    fitted = np.bincount(rows.treated, weights * (chance * size))
    typical = np.bincount(rows.treated, size) / np.bincount(rows.treated)
    made_up = rng.standard_exponential(2) * typical
    return np.log((observed + made_up * noise) / (fitted + made_up))


def compress_tails(covariates: Predictors, as_given: Collection[str]) -> Predictors:
    """A slope on the log scale would turn one far value of a covariate into an enormous mean.

    So a long-tailed one enters as the inverse hyperbolic sine of its distance from the median, in
    typical distances. That is linear near the median, and logarithmic far from it.
    """
    values, names = covariates.values.copy(), list(covariates.names)
    for k, (name, x) in enumerate(zip(covariates.names, covariates.values.T, strict=True)):
        if name in as_given or len(np.unique(x)) <= _FEW_VALUES or stats.kurtosis(x) < _LONG_TAIL:
            continue
        distance = x - np.median(x)
        values[:, k] = np.arcsinh(distance / np.median(np.abs(distance[distance != 0])))
        names[k] = f"asinh({name})"
    return Predictors(values, tuple(names))
