"""The result of a frequentist estimator."""

import math

import numpy as np
from scipy import stats

from bayes_mrdd.results.base import Result, Sample
from bayes_mrdd.results.plots import Plots


class Estimate(Result):
    """A frequentist estimate, from a study's `reference`.

    Attributes
    ----------
    boundary : bool
        Whether a variance was estimated as zero, or a correlation as 1 or -1.
    deviance, aic : float or None
        -2 log (restricted) likelihood and AIC, for fits that compute the likelihood.
    df : float
        Degrees of freedom of the t interval for `effect`; infinite for a normal interval.
    plot : Plots
        Figures of this estimate.
    """

    boundary: bool = False
    deviance: float | None = None
    aic: float | None = None
    df: float = math.inf

    def __init__(self, name: str, estimator: str, sample: Sample) -> None:
        super().__init__(name, estimator, sample)
        self.plot = Plots(self, sample)


def t_rows(
    estimate: np.ndarray | float, se: np.ndarray | float, df: np.ndarray | float, level: float
) -> np.ndarray:
    """Rows of estimate, SE and limits."""
    margin = stats.t.ppf((1 + level) / 2, df) * se
    return np.column_stack([estimate, se, estimate - margin, estimate + margin])


def point_row(estimate: float) -> np.ndarray:
    return np.array([estimate, math.nan, math.nan, math.nan])


def variation_rows(
    mean: np.ndarray, sd: np.ndarray, df: float, level: float
) -> dict[str, np.ndarray]:
    """The summary's rows that follow from the rows of the site effects' mean and SD."""
    return {
        "effect_sd": sd,
        "effect_var": np.array([sd[0] ** 2, 2 * sd[0] * sd[1], sd[2] ** 2, sd[3] ** 2]),
        "new_site_effect": t_rows(mean[0], math.hypot(mean[1], sd[0]), df, level)[0],
        "share_negative": point_row(stats.norm.cdf(-mean[0] / sd[0]) if sd[0] else mean[0] < 0),
    }
