"""The posterior of a latent RD."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mrdd.bayes.priors import Priors
from bayes_mrdd.latent.parameters import Parameters, State
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.fit import Fit, describe_draws
from bayes_mrdd.results.latent import LatentContext, LatentResult
from bayes_mrdd.results.latent_plots import LatentFitPlots
from bayes_mrdd.storage.registry import stored

if TYPE_CHECKING:
    import xarray as xr


@stored("latent_fit")
class LatentFit(LatentResult, Fit):
    """A `Fit` of a latent RD. `idata` holds the curve as `ate_curve`, with dimension `score`."""

    plot: LatentFitPlots

    def __init__(
        self,
        name: str,
        estimator: str,
        sample: Sample,
        idata: "xr.DataTree",
        priors: Priors,
        context: LatentContext,
    ) -> None:
        super().__init__(name, estimator, sample, idata, priors)
        self._context = context
        self.plot = LatentFitPlots(self, sample, self._draws("effect_sd"), None)

    def _describe(self, function: Callable[[Parameters], Any], level: float) -> pd.DataFrame:
        values = [np.atleast_1d(function(state.parameters)) for state in self._states(None)]
        return describe_draws(np.array(values), level)

    def _curve(self, scores: np.ndarray, level: float) -> pd.DataFrame:
        curve = self.idata["posterior"]["ate_curve"]
        if np.isin(scores, curve["score"]).all():
            return describe_draws(curve.sel(score=scores).values, level)
        return super()._curve(scores, level)

    def _states(self, most: int | None) -> list[State]:
        names, total = self._context.outline.parameter_names, self._draws("ate").size
        by_site = ("site_ability", "site_intercept", "site_effect")
        flat = {name: np.concatenate(self._draws(name)) for name in (*names, *by_site)}
        return [
            State(Parameters(**{n: flat[n][i] for n in names}), *(flat[n][i] for n in by_site))
            for i in range(0, total, max(1, total // (most or total)))
        ]

    def _site_abilities(self, level: float) -> pd.DataFrame:
        return describe_draws(self._draws("site_ability"), level)
