"""`result.plot` for a latent RD."""

from typing import TYPE_CHECKING

from bayes_mrdd.latent.parameters import mean_state
from bayes_mrdd.results.latent import LatentResult
from bayes_mrdd.results.plots import FitPlots, Plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class LatentPlots(Plots):
    """Figures of a latent RD."""

    _result: LatentResult

    def ate(self, *, level: float = 0.95, ax: "Axes | None" = None) -> "Figure":
        """The effect by score, with the cutoff, the scores' distribution and the local RD."""
        from bayes_mrdd.plots.ate import ate_plot

        result, context = self._result, self._result._context
        curve, failed = result.ate(level=level), result._failed_checks()
        return ate_plot(
            curve, context.outline, context.local, failed, level, self._sample.outcome, ax
        )

    def items(self) -> "Figure":
        """One panel an item: the share right at each score, and what the model predicts."""
        from bayes_mrdd.checks.items import GivenScore
        from bayes_mrdd.plots.items import item_plot

        model = GivenScore.under(mean_state(self._result._states(400)).parameters)
        return item_plot(self._result._study._rows, model.right)

    def item_curves(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each item's chance of a right answer, by ability."""
        from bayes_mrdd.plots.items import item_curves_plot

        parameters = mean_state(self._result._states(400)).parameters
        return item_curves_plot(self._result._context.outline.items, parameters, ax)


class LatentFitPlots(LatentPlots, FitPlots):
    """Figures of a Bayesian latent RD."""
