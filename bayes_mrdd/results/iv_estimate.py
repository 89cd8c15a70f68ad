"""The result of a frequentist IV estimator."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayes_mrdd.reference.intervals import Interval
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.results.base import COLUMNS, Sample
from bayes_mrdd.results.estimate import Estimate, point_row, t_rows
from bayes_mrdd.results.iv import IVContext, IVResult
from bayes_mrdd.results.iv_plots import IVPlots
from bayes_mrdd.results.mixed_estimate import MixedEstimate
from bayes_mrdd.storage.registry import stored


@stored("iv_estimate")
class IVEstimate(IVResult, Estimate):
    """An `Estimate` with noncompliance.

    It has a solution for each kind of take-up, and may have `reduced_forms`, named "itt" and
    "compliance". If `robust`, the limits of `effect` enclose the Anderson-Rubin set.
    """

    plot: IVPlots

    def __init__(
        self,
        name: str,
        estimator: str,
        sample: Sample,
        context: IVContext,
        solutions: Sequence[Solution],
        interval: Interval | None = None,
        reduced_forms: Mapping[str, Solution] | None = None,
        robust: bool = False,
    ) -> None:
        super().__init__(name, estimator, sample)
        self._context, self._reduced_forms, self._robust = context, reduced_forms or {}, robust
        self._solutions, self._interval = solutions, interval
        self._parts = [MixedEstimate(name, estimator, sample, s, interval) for s in solutions]
        first = self._parts[0]
        self.df, self.deviance, self.aic = first.df, first.deviance, first.aic
        self.boundary = any(part.boundary for part in self._parts)
        self.notes = tuple(dict.fromkeys(note for part in self._parts for note in part.notes))
        self.plot = IVPlots(self, sample)

    def _summary(self, level: float) -> pd.DataFrame:
        tables = [part._summary(level) for part in self._parts]
        rows = {
            self._label(quantity, k): table.loc[quantity].to_numpy(copy=True)
            for quantity in tables[0].index
            for k, table in enumerate(tables)
        }
        if self._robust:
            intervals = self.anderson_rubin(level)
            rows["effect"][2:] = intervals[0][0], intervals[-1][1]
            if "new_site_effect" in rows:
                rows["new_site_effect"][2:] += self._widening(level)
                rows["share_negative"] = point_row(math.nan)
        for name, jump in self._reduced_forms.items():
            rows[name] = t_rows(jump.coefficients[0], jump.se[0], np.ravel(jump.df)[0], level)[0]
            if jump.effect_sd is not None:
                rows[f"{name}_sd"] = point_row(jump.effect_sd)
        return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)

    def _label(self, quantity: str, k: int) -> str:
        if quantity.endswith("]") and len(self.takeup) > 1:
            return f"{quantity[:-1]}, {self.takeup[k]}]"
        return self._row_name(quantity, k)

    def _site_effects(self, level: float) -> pd.DataFrame:
        return self._takeup_site_effects(0, level)

    def _takeup_site_effects(self, k: int, level: float) -> pd.DataFrame:
        sites = self._parts[k]._site_effects(level)
        if self._robust:
            sites[["lower", "upper"]] += self._widening(level)
        return sites

    def _widening(self, level: float) -> np.ndarray:
        """How far the Anderson-Rubin set reaches below and above the Wald interval."""
        wald, intervals = self._parts[0]._summary(level).loc["effect"], self.anderson_rubin(level)
        return np.array(
            [min(intervals[0][0] - wald["lower"], 0), max(intervals[-1][1] - wald["upper"], 0)]
        )
