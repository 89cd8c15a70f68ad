"""The maximum-likelihood estimate of a latent RD."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.checks.convergence import mhrm_check
from bayes_mrdd.checks.table import Check
from bayes_mrdd.latent.parameters import Parameters, State
from bayes_mrdd.reference.mhrm import MarginalFit
from bayes_mrdd.results.base import COLUMNS, Sample
from bayes_mrdd.results.estimate import Estimate, t_rows, variation_rows
from bayes_mrdd.results.latent import LatentContext, LatentResult, within_bounds
from bayes_mrdd.results.latent_plots import LatentPlots
from bayes_mrdd.storage.registry import stored

# MH-RM hovers near a boundary and never lands on it. This share of the way counts as there.
_NEAR_BOUNDARY = 0.05


@stored("latent_estimate")
class LatentEstimate(LatentResult, Estimate):
    """An `Estimate` of a latent RD by MH-RM, with normal intervals by the delta method.

    Attributes
    ----------
    convergence : Convergence
        `converged`, `identified`, `imputations`, `monte_carlo_error` and `acceptance_rate`.
    seed : int
        Repeats this estimate.
    """

    plot: LatentPlots

    def __init__(
        self, estimator: str, sample: Sample, fit: MarginalFit, seed: int, context: LatentContext
    ) -> None:
        super().__init__("mhrm", estimator, sample)
        self._fit, self._context = fit, context
        self.convergence, self.seed = fit.convergence, seed
        self.plot = LatentPlots(self, sample)
        if (check := mhrm_check(fit.convergence)).verdict == "pass":
            self.notes += (check.message,)
        p = fit.parameters
        shares = [p.site_ability_sd, p.intercept_sd / p.sigma]
        if not context.outline.hierarchical:
            shares.append(p.residual_effect_sd * np.sqrt(1 - p.correlation**2) / p.sigma)
        self.boundary = bool(min(shares) < _NEAR_BOUNDARY)
        if self.boundary:
            self.notes += (
                "The fit is at or near the boundary: a site-level variance is about 0, or a "
                "correlation about 1 or -1. Their intervals, and effect_sd's, are unreliable.",
            )

    def _summary(self, level: float) -> pd.DataFrame:
        effect = self._context.outline.assignment.effect
        table = self._describe(lambda p: [effect(p), p.ate, p.effect_sd, p.sigma], level)
        table = within_bounds(table.set_axis(["effect", "ate", "effect_sd", "sigma"]))
        at_cutoff, ate, sd, sigma = table.to_numpy()
        rows = {"effect": at_cutoff, "ate": ate, **variation_rows(ate, sd, self.df, level)}
        return pd.DataFrame.from_dict(rows | {"sigma": sigma}, orient="index", columns=COLUMNS)

    def _site_effects(self, level: float) -> pd.DataFrame:
        return self._normal(self._fit.site_effect, self._fit.site_effect_se, level)

    def _describe(self, function: Callable[[Parameters], Any], level: float) -> pd.DataFrame:
        return self._normal(*self._fit.delta_method(function), level)

    def _states(self, most: int) -> list[State]:
        return self._fit.states[-most:]

    def _site_abilities(self, level: float) -> pd.DataFrame:
        draws = np.array([state.site_ability for state in self._fit.states])
        return self._normal(draws.mean(axis=0), draws.std(axis=0, ddof=1), level)

    def _computation_checks(self) -> list[Check]:
        return [mhrm_check(self.convergence)]

    def _normal(self, estimate: np.ndarray, se: np.ndarray, level: float) -> pd.DataFrame:
        return pd.DataFrame(t_rows(estimate, se, self.df, level), columns=COLUMNS)
