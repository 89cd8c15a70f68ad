"""`result.plot`."""

from contextlib import suppress
from typing import Any

import pandas as pd

from bayes_mrdd.data.rows import RDLabels, Rows
from bayes_mrdd.results.figures import (
    RDPicture,
    effect_sd_plot,
    forest_plot,
    influence_plot,
    picture,
    rd_plot,
)
from bayes_mrdd.results.style import Axes, Figure
from bayes_mrdd.support.errors import DataError, check_count, check_level

BINS = 12
_HIGH_K = 0.7


class Plots:
    """Figures of a result. Each draws on `ax` if given, and returns the Matplotlib figure."""

    def __init__(self, result: Any) -> None:
        self._result, self._sample = result, result._sample

    def forest(self, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
        """Each site's raw estimate beside its shrunken one, sorted by the shrunken."""

        summary = self._result.summary(level)
        # In a latent RD, `effect` is at the cutoff and the sites' effects centre on `ate`.
        effect = summary.loc["ate" if "ate" in summary.index else "effect"]
        return forest_plot(self._result.sites(level), effect, level, self._sample.outcome, ax)

    def rd(self, *, bins: int = BINS, level: float = 0.95, ax: Axes | None = None) -> Figure:
        """Mean outcomes in `bins` bins a side, with lines that jump by the estimated effect.

        The outcome is adjusted for site intercepts, covariates and each site's departure from
        the mean effect, so the picture is of an average site.
        """
        effect = self._result.summary(level).loc[["effect"]].iloc[0]
        shown, axes = self._picture(0, bins), self._axes()

        return rd_plot(shown, axes, effect, level, ax, self._sample.has_sites)

    def effect_sd(self, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
        """A fit's posterior of the cross-site SD, against its prior if it has one of its own."""
        check_level(level)
        draws, prior = self._fit._draws("effect_sd"), self._fit.priors.get("effect_sd")
        return effect_sd_plot(draws.ravel(), prior, level, self._sample.outcome, ax)

    def influence(self, *, ax: Axes | None = None) -> Figure:
        """How far the mean effect and the cross-site SD move when each site is left out."""

        table = self._fit.influence()
        shifts = table.filter(regex="_shift$").rename(columns=lambda x: x.removesuffix("_shift"))
        rough = (table["pareto_k"] > _HIGH_K).to_numpy()
        return influence_plot(shifts.iloc[:, :2], rough, self._sample.outcome, ax)

    @property
    def _fit(self) -> Any:
        if not hasattr(self._result, "idata"):
            raise DataError("This figure is of a posterior, so it needs a Bayesian fit.")
        return self._result

    def _axes(self) -> RDLabels:
        if self._sample.axes is None:
            raise DataError("The RD plot needs a window round a cutoff, as in SharpRD or FuzzyRD.")
        return self._sample.axes

    def _picture(self, response: int, bins: int) -> RDPicture:
        self._axes()
        check_count("bins", bins, 1)
        if self._result._attached is None and self._result._pictures and bins == BINS:
            return self._result._pictures[response]
        return self._from_rows(self._result._source.kept.rows, response, bins)

    def _from_rows(self, rows: Rows, response: int, bins: int) -> RDPicture:
        effect = self._result.summary().loc["effect", "estimate"]
        site_effects = pd.Series(effect, rows.sites.labels)
        with suppress(DataError):  # A user's model may have none.
            site_effects = (
                self._result.sites()["estimate"].reindex(rows.sites.labels).fillna(effect)
            )
        return picture(rows, effect, site_effects.to_numpy(), bins)

    def _pictures_to_keep(self) -> dict[int, RDPicture]:
        """One for each kind of take-up, and then the outcome's."""
        if self._sample.axes is None or not self._result._source.kept.has_rows:
            return {}
        responses = range(len(getattr(self._result, "takeup", ())) + 1)
        return {k: self._picture(k, BINS).without_small_bins() for k in responses}
