"""`result.plot`. Matplotlib is imported when the first figure is asked for."""

from typing import TYPE_CHECKING

import numpy as np

from bayes_mrdd.bayes.priors import Prior
from bayes_mrdd.data.rd_picture import RDPicture, picture
from bayes_mrdd.data.rd_rows import RDLabels, RDRows
from bayes_mrdd.errors import DataError, check_count, check_level
from bayes_mrdd.results.base import Result, Sample
from bayes_mrdd.results.criticism import HIGH_K

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BINS = 12


class Plots:
    """Figures of a result. Each draws on `ax` if given, and returns the Matplotlib figure."""

    def __init__(self, result: Result, sample: Sample) -> None:
        self._result = result
        self._sample = sample

    def forest(self, *, level: float = 0.95, ax: "Axes | None" = None) -> "Figure":
        """Each site's raw estimate beside its shrunken one, sorted by the shrunken."""
        from bayes_mrdd.plots.forest import forest_plot

        summary = self._result.summary(level)
        # In a latent RD, `effect` is at the cutoff and the sites' effects centre on `ate`.
        effect = summary.loc["ate" if "ate" in summary.index else "effect"]
        return forest_plot(self._result.sites(level), effect, level, self._sample.outcome, ax)

    def rd(self, *, bins: int = BINS, level: float = 0.95, ax: "Axes | None" = None) -> "Figure":
        """Mean outcomes in `bins` bins a side, with lines that jump by the estimated effect.

        The outcome is adjusted for site intercepts, covariates and each site's departure from
        the mean effect, so the picture is of an average site.
        """
        effect = self._result.summary(level).loc[["effect"]].iloc[0]
        shown, axes = self._picture(0, bins), self._axes()
        from bayes_mrdd.plots.rd import rd_plot

        return rd_plot(shown, axes, effect, level, ax)

    def _axes(self) -> RDLabels:
        if self._sample.axes is None:
            raise DataError("The RD plot needs a window round a cutoff, as in SharpRD or FuzzyRD.")
        return self._sample.axes

    def _picture(self, response: int, bins: int) -> RDPicture:
        self._axes()
        check_count("bins", bins, 1)
        if self._result._attached is None and self._result._pictures and bins == BINS:
            return self._result._pictures[response]
        return self._from_rows(self._result._study._rows, response, bins)

    def _from_rows(self, rows: RDRows, response: int, bins: int) -> RDPicture:
        effect = self._result.summary().loc["effect", "estimate"]
        site_effects = self._result.sites()["estimate"].reindex(rows.sites.labels)
        return picture(rows, effect, site_effects.fillna(effect).to_numpy(), bins)

    def _pictures_to_keep(self) -> dict[int, RDPicture]:
        """One for each kind of take-up, and then the outcome's."""
        if self._sample.axes is None or not self._result._study._has_rows:
            return {}
        responses = range(len(getattr(self._result, "takeup", ())) + 1)
        return {k: self._picture(k, BINS).without_small_bins() for k in responses}


class FitPlots(Plots):
    """Figures of a Bayesian fit."""

    def __init__(
        self, result: Result, sample: Sample, effect_sd: np.ndarray | None, prior: Prior | None
    ) -> None:
        super().__init__(result, sample)
        self._effect_sd = effect_sd
        self._prior = prior

    def effect_sd(self, *, level: float = 0.95, ax: "Axes | None" = None) -> "Figure":
        """The posterior of the cross-site SD against its prior, if it has one of its own."""
        check_level(level)
        from bayes_mrdd.plots.effect_sd import effect_sd_plot

        return effect_sd_plot(
            self._sd_draws().ravel(), self._prior, level, self._sample.outcome, ax
        )

    def influence(self, *, ax: "Axes | None" = None) -> "Figure":
        """How far the mean effect and the cross-site SD move when each site is left out."""
        from bayes_mrdd.plots.comparison import influence_plot

        table = self._result.influence()  # type: ignore[attr-defined]
        shifts = table.filter(regex="_shift$").rename(columns=lambda x: x.removesuffix("_shift"))
        rough = (table["pareto_k"] > HIGH_K).to_numpy()
        return influence_plot(shifts.iloc[:, :2], rough, self._sample.outcome, ax)

    def _sd_draws(self) -> np.ndarray:
        if self._effect_sd is None:
            raise DataError(f"The model {self._result.name!r} has no effect_sd.")
        return self._effect_sd
