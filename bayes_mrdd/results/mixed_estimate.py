"""The result of least squares, a mixed model or a meta-analysis."""

import math

import numpy as np
import pandas as pd

from bayes_mrdd.errors import warn
from bayes_mrdd.reference.intervals import Interval, QInterval, WaldInterval
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.results.base import COLUMNS, Sample
from bayes_mrdd.results.estimate import Estimate, point_row, t_rows, variation_rows
from bayes_mrdd.storage.registry import stored
from bayes_mrdd.text import number


@stored("estimate")
class MixedEstimate(Estimate):
    """An `Estimate` from a `Solution`, with an `Interval` for the cross-site SD."""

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
        self._solution = solution
        self._interval = interval
        self._remarks = {0.95: self._interval_remark(0.95)}
        self.notes += tuple(filter(None, [self._boundary_remark(), self._remarks[0.95]]))

    def _summary(self, level: float) -> pd.DataFrame:
        solution = self._solution
        names = ["effect", *(f"moderator_effect[{name}]" for name in self._sample.moderators)]
        se = solution.se
        rows = dict(zip(names, t_rows(solution.coefficients, se, solution.df, level), strict=True))
        if solution.effect_sd is not None:
            sd = self._sd_row(solution.effect_sd, level)
            rows |= variation_rows(rows["effect"], sd, self.df, level)
        rows |= {name: point_row(value) for name, value in solution.others.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)

    def _sd_row(self, sd: float, level: float) -> np.ndarray:
        lower, upper = self._limits(level)
        sd_se = self._interval.se if self._interval else math.nan
        # The notes speak of the 95% interval only.
        if level not in self._remarks:
            self._remarks[level] = self._interval_remark(level)
            if self._remarks[level] and not self._remarks[0.95]:
                warn(self._remarks[level])
        return np.array([sd, sd_se, lower, upper])

    def _site_effects(self, level: float) -> pd.DataFrame:
        rows = t_rows(self._solution.site_effect, self._solution.site_se, self.df, level)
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
                "This is common where sites differ little in one of them."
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
