"""`result.plot` for a study with noncompliance."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mrdd.data.rd_picture import RDPicture, picture
from bayes_mrdd.data.rd_rows import RDRows
from bayes_mrdd.errors import DataError, check_level
from bayes_mrdd.reference.iv.random_coefficients import random_jump
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.results.base import COLUMNS
from bayes_mrdd.results.estimate import t_rows
from bayes_mrdd.results.iv import IVResult
from bayes_mrdd.results.plots import BINS, FitPlots, Plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class IVPlots(Plots):
    """Figures of an IV result. Where there are several kinds of take-up, `takeup` names one."""

    _result: IVResult

    def forest(
        self, *, takeup: str | None = None, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Figure":
        """Each site's raw effect of take-up beside its shrunken one, sorted by the shrunken."""
        from bayes_mrdd.plots.forest import forest_plot

        result = self._result
        k = result._which(takeup)
        effect = result.summary(level).loc[result._row_name("effect", k)]
        if np.isinf(effect["upper"]):
            raise DataError("The instrument is so weak that the intervals have no ends to draw.")
        return forest_plot(result.sites(level, result.takeup[k]), effect, level, self._label(k), ax)

    def itt(
        self, *, takeup: str | None = None, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Figure":
        """Each site's ITT effect against its compliance. The line's slope is the mean effect.

        With several kinds of take-up, what the others explain is first taken off the ITT effects.
        """
        from bayes_mrdd.plots.iv import itt_plot

        result, own = self._result, self._result._context.own
        k, summary = result._which(takeup), result.summary(level)
        effects = summary.loc[[result._row_name("effect", i) for i in range(len(result.takeup))]]
        contrast = np.append(-effects["estimate"], 1)
        contrast[k] = 0
        itt_se = np.sqrt(np.maximum(own.covariance @ contrast @ contrast, 0))
        points = own.jumps[:, k], own.se[:, k], own.jumps @ contrast, itt_se
        if np.isnan(points[0]).all():
            raise DataError("No site has the rows for a regression of its own.")
        names = result.takeup[k], str(self._sample.outcome)
        return itt_plot(*points, effects.iloc[k], level, *names, len(effects) > 1, ax)

    def first_stage(
        self,
        *,
        takeup: str | None = None,
        bins: int = BINS,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Take-up by score in a fuzzy RD, drawn as in `rd`; in a trial, by site and arm."""
        k = self._result._which(takeup)
        if self._sample.axes is not None:
            return self._jump(k, bins, level, ax)
        from bayes_mrdd.plots.iv import takeup_by_arm_plot

        data = self._result._context.data
        control, treated = data.products.arm_means(data.n_exogenous + k)
        return takeup_by_arm_plot(control, treated, data.sites, data.takeup[k], ax)

    def rd(self, *, bins: int = BINS, level: float = 0.95, ax: "Axes | None" = None) -> "Figure":
        """Mean outcomes in `bins` bins a side, with lines that jump by option B's ITT effect."""
        return self._jump(len(self._result.takeup), bins, level, ax)

    def _jump(self, response: int, bins: int, level: float, ax: "Axes | None") -> "Figure":
        from bayes_mrdd.plots.rd import rd_plot

        check_level(level)
        shown, axes, takeup = self._picture(response, bins), self._axes(), self._result.takeup
        axes = replace(axes, outcome=[*takeup, axes.outcome][response])
        jump = self._random_jump(response)
        row = pd.Series(t_rows(jump.coefficients[0], jump.se[0], jump.df, level)[0], COLUMNS)
        return rd_plot(shown, axes, row, level, ax, fuzzy=True)

    def _from_rows(self, rows: RDRows, response: int, bins: int) -> RDPicture:
        rows = replace(rows, outcome=[*rows.takeup.values.T, rows.outcome][response])
        jump = self._random_jump(response)
        return picture(rows, jump.coefficients[0], jump.site_effect, bins)

    def _random_jump(self, response: int) -> Solution:
        data = self._result._context.data
        return random_jump(data.with_noise_floor(), np.eye(len(data.takeup) + 1)[response])

    def _label(self, k: int) -> str:
        return f"{self._sample.outcome} per unit of {self._result.takeup[k]}"


class IVFitPlots(IVPlots, FitPlots):
    """Figures of a Bayesian IV fit."""

    def effect_sd(
        self, *, takeup: str | None = None, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Figure":
        """The posterior of the cross-site SD against its prior."""
        check_level(level)
        from bayes_mrdd.plots.effect_sd import effect_sd_plot

        k = self._result._which(takeup)
        draws = self._sd_draws().reshape(-1, len(self._result.takeup))[:, k]
        prior = self._prior and self._prior.entry(k)
        return effect_sd_plot(draws, prior, level, self._label(k), ax)
