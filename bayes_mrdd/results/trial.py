"""The results of a multisite trial, which say what they are the mean of."""

from typing import TYPE_CHECKING

import pandas as pd

from bayes_mrdd.reference.intervals import Interval
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.results import display
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.results.mixed_estimate import MixedEstimate
from bayes_mrdd.storage.registry import stored

if TYPE_CHECKING:
    from collections.abc import Callable

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ESTIMANDS = {
    "fp_person": "the people in this study",
    "fp_site": "the sites in this study",
    "sp_person": "the people in all sites like these",
    "sp_site": "all sites like these",
}


@stored("trial_estimate")
class TrialEstimate(MixedEstimate):
    """An `Estimate` of one estimand, whose row repeats `effect` so that `compare` can align it.

    Attributes
    ----------
    estimand : str
        "fp_person", "fp_site", "sp_person" or "sp_site".
    """

    def __init__(
        self,
        name: str,
        estimator: str,
        sample: Sample,
        solution: Solution,
        interval: Interval | None,
        estimand: str,
    ) -> None:
        super().__init__(name, estimator, sample, solution, interval)
        self.estimand = estimand

    def _summary(self, level: float) -> pd.DataFrame:
        table = super()._summary(level)
        return pd.concat([table[:1], table[:1].set_axis([self.estimand]), table[1:]])

    def _meaning(self, summary: pd.DataFrame, level: float) -> list[str]:
        mean, *rest = super()._meaning(summary, level)
        return [mean, f"It is meant as the mean over {ESTIMANDS[self.estimand]}.", *rest]


@stored("trial_fit")
class TrialFit(Fit):
    """A `Fit` that reports all four estimands."""

    def _meaning(self, summary: pd.DataFrame, level: float) -> list[str]:
        means = [
            f"over {words}, {display.with_interval(summary.loc[name], level)}"
            for name, words in ESTIMANDS.items()
        ]
        first = f"The mean effect on {self._sample.outcome!r} is, {'; '.join(means)}."
        return [first, *super()._meaning(summary, level)[1:]]


class TrialPlots:
    """Figures of a trial as a whole."""

    def __init__(self, estimators: "Callable[[float], pd.DataFrame]", outcome: str) -> None:
        self._estimators, self._outcome = estimators, outcome

    def estimators(self, *, level: float = 0.95, ax: "Axes | None" = None) -> "Figure":
        """The 15 estimates with their intervals, grouped by estimand."""
        from bayes_mrdd.plots.estimators import estimators_plot

        return estimators_plot(self._estimators(level), ESTIMANDS, level, self._outcome, ax)
