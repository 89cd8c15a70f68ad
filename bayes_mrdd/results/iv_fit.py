"""The posterior of a random-coefficient IV model."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mrdd.bayes.priors import Priors
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.fit import Fit, describe_draws
from bayes_mrdd.results.iv import IVContext, IVResult
from bayes_mrdd.results.iv_plots import IVFitPlots
from bayes_mrdd.storage.registry import stored

if TYPE_CHECKING:
    import xarray as xr


@stored("iv_fit")
class IVFit(IVResult, Fit):
    """A `Fit` with noncompliance. `idata` holds `site_effect` and `site_compliance`."""

    plot: IVFitPlots

    def __init__(
        self,
        name: str,
        estimator: str,
        sample: Sample,
        idata: "xr.DataTree",
        priors: Priors,
        context: IVContext,
    ) -> None:
        super().__init__(name, estimator, sample, idata, priors)
        self._context = context
        self.plot = IVFitPlots(self, sample, self._draws("effect_sd"), priors["effect_sd"])

    def prob_effect_sd_above(self, size: float, takeup: str | None = None) -> float:
        """The posterior probability that the cross-site SD exceeds `size`.

        Parameters
        ----------
        size
            A cross-site SD that would matter, in the outcome's units for one unit of take-up.
        takeup
            Which kind of take-up, if there are several.
        """
        return self._share_above(self._of_takeup("effect_sd", self._which(takeup)), size)

    def _takeup_site_effects(self, k: int, level: float) -> pd.DataFrame:
        return describe_draws(self._of_takeup("site_effect", k), level)

    def _meaning(self, summary: pd.DataFrame, level: float) -> list[str]:
        caveat = [self._sd_caveat()] if len(self.takeup) == 1 else []
        return super()._meaning(summary, level) + caveat

    def _of_takeup(self, name: str, k: int) -> np.ndarray:
        return self._draws(name)[:, :, k] if len(self.takeup) > 1 else self._draws(name)
