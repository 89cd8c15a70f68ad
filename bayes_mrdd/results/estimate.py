"""The result of a frequentist estimator."""

import math

import numpy as np
import pandas as pd
from scipy import stats

from bayes_mrdd.errors import warn
from bayes_mrdd.reference.intervals import Interval, QInterval, WaldInterval
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.results.base import COLUMNS, Result, Sample
from bayes_mrdd.results.plots import Plots
from bayes_mrdd.text import number


class Estimate(Result):
    """A frequentist estimate, from a study's `reference`.

    Attributes
    ----------
    boundary : bool
        Whether a variance was estimated as zero, or a correlation as 1 or -1.
    deviance, aic : float or None
        -2 log (restricted) likelihood and AIC, for likelihood fits.
    df : float
        Degrees of freedom of the t interval for `effect`.
    plot : Plots
        Figures of this estimate.
    """

    def __init__(
        self,
        name: str,
        estimator: str,
        sample: Sample,
        solution: Solution,
        interval: Interval | None,
    ) -> None:
        super().__init__(name, estimator, sample)
        self.boundary = bool(solution.boundary)
        self.deviance = solution.deviance
        self.aic = solution.aic
        self.df = float(np.ravel(solution.df)[0])
        self.plot = Plots(self, sample)
        self._solution = solution
        self._interval = interval
        self._remarks = {0.95: self._interval_remark(0.95)}
        self.notes += tuple(filter(None, [self._boundary_remark(), self._remarks[0.95]]))

    def _summary(self, level: float) -> pd.DataFrame:
        solution = self._solution
        names = ["effect", *(f"moderator_effect[{name}]" for name in self._sample.moderators)]
        se = np.sqrt(np.diag(solution.covariance))
        rows = dict(zip(names, _t_rows(solution.coefficients, se, solution.df, level), strict=True))
        if solution.effect_sd is not None:
            rows |= self._variation_rows(solution.coefficients[0], se[0], solution.effect_sd, level)
        if solution.sigma is not None:
            rows["sigma"] = _point(solution.sigma)
        return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)

    def _variation_rows(
        self, effect: float, effect_se: float, sd: float, level: float
    ) -> dict[str, np.ndarray]:
        lower, upper = self._limits(level)
        sd_se = self._interval.se if self._interval else math.nan
        # The notes speak of the 95% interval only.
        if level not in self._remarks:
            self._remarks[level] = self._interval_remark(level)
            if self._remarks[level] and not self._remarks[0.95]:
                warn(self._remarks[level])
        return {
            "effect_sd": np.array([sd, sd_se, lower, upper]),
            "effect_var": np.array([sd**2, 2 * sd * sd_se, lower**2, upper**2]),
            "new_site_effect": _t_rows(effect, math.hypot(effect_se, sd), self.df, level)[0],
            "share_negative": _point(stats.norm.cdf(-effect / sd) if sd else float(effect < 0)),
        }

    def _site_effects(self, level: float) -> pd.DataFrame:
        rows = _t_rows(self._solution.site_effect, self._solution.site_se, self.df, level)
        return pd.DataFrame(rows, columns=COLUMNS)

    def _limits(self, level: float) -> tuple[float, float]:
        return self._interval.limits(level) if self._interval else (math.nan, math.nan)

    def _boundary_remark(self) -> str:
        if self._solution.effect_sd == 0:
            return (
                "effect_sd is estimated as 0, on the boundary. That does not show that effects "
                "are equal, and the intervals for the mean, the sites and a new site ignore the "
                "uncertainty in it."
            )
        if self.boundary:
            return (
                "The fit is on the boundary: the random coefficients' covariance is singular. "
                "This is common with random slopes."
            )
        return ""

    def _interval_remark(self, level: float) -> str:
        sd = self._solution.effect_sd
        if sd is None or self._interval is None:
            return ""
        lower, upper = self._limits(level)
        interval = f"The {100 * level:g}% interval for effect_sd"
        if math.isnan(upper) and isinstance(self._interval, WaldInterval):
            return "There is no Wald interval for an effect_sd on the boundary. Use interval='q'."
        if math.isnan(upper):
            return (
                f"{interval} is empty: the site estimates agree more closely than their standard "
                "errors allow, even with no true variation. Check those standard errors."
            )
        if isinstance(self._interval, QInterval) and not lower <= sd <= upper:
            return (
                f"{interval} ({number(lower)} to {number(upper)}) excludes the estimate "
                f"({number(sd)}). It inverts the Q test on the sites' own estimates, which can "
                "disagree with the model."
            )
        return ""


def _t_rows(
    estimate: np.ndarray | float, se: np.ndarray | float, df: np.ndarray | float, level: float
) -> np.ndarray:
    margin = stats.t.ppf((1 + level) / 2, df) * se
    return np.column_stack([estimate, se, estimate - margin, estimate + margin])


def _point(estimate: float) -> np.ndarray:
    return np.array([estimate, math.nan, math.nan, math.nan])
