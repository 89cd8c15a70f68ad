"""Bayesian meta-analysis of site estimates, with the true site effects integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from bayes_mrdd.bayes.posterior import Draws
from bayes_mrdd.bayes.priors import Priors
from bayes_mrdd.bayes.variables import add_derived, free_variable
from bayes_mrdd.data.regression import SiteEffects


@dataclass(frozen=True)
class Meta:
    """``estimate ~ N(effect, variance + effect_sd^2)``, with moderators and shared errors."""

    effects: SiteEffects
    priors: Priors

    def build(self) -> pm.Model:
        effects, priors = self.effects, self.priors
        unit = float(np.median(effects.se))
        centre = np.average(effects.estimate, weights=1 / effects.se**2)
        with pm.Model(coords={"site": list(effects.sites)}) as model:
            effect = free_variable("effect", priors["effect"], centre=centre, unit=unit)
            effect_sd = free_variable("effect_sd", priors["effect_sd"], unit=unit)
            mean = effect
            if effects.moderators.names:
                model.add_coord("moderator", effects.moderators.names)
                slopes = free_variable(
                    "moderator_effect",
                    priors["moderator_effect"],
                    unit=unit / effects.moderators.values.std(axis=0),
                    dims=("moderator",),
                )
                values = pm.Data(
                    "moderators", effects.moderators.values, dims=("site", "moderator")
                )
                mean += (values * slopes).sum(axis=1)
            if effects.shared_error.size:
                model.add_coord("pooled_slope", range(effects.shared_error.shape[1]))
                errors = pm.Normal("shared_error", dims="pooled_slope")
                loadings = pm.Data("loadings", effects.shared_error, dims=("site", "pooled_slope"))
                mean += (loadings * errors).sum(axis=1)
            variance = pm.Data("variance", effects.variance, dims="site")
            estimates = pm.Data("estimates", effects.estimate, dims="site")
            spread = pt.sqrt(variance + effect_sd**2)
            pm.Normal("estimate", mean, spread, observed=estimates, dims="site")
            add_derived(effect, effect_sd)
        return model

    def complete(self, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Draws:
        """Draw each site's true effect from its exact normal conditional."""
        effects = self.effects
        expected, residual = self._residuals(draws)
        effect_var = draws["effect_sd"][:, None] ** 2
        reliability = effect_var / (effect_var + effects.variance)
        site_effect = rng.normal(
            expected + reliability * residual, np.sqrt(reliability * effects.variance)
        )
        return {
            "new_site_effect": ((), rng.normal(draws["effect"], draws["effect_sd"])),
            "site_effect": (("site",), site_effect),
        }

    def site_log_likelihood(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        spread = np.sqrt(self.effects.variance + draws["effect_sd"][:, None] ** 2)
        return stats.norm.logpdf(self._residuals(draws)[1], scale=spread)

    def _residuals(self, draws: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Each site's expected effect, and what that and the shared errors leave."""
        effects, expected = self.effects, draws["effect"][:, None]
        if "moderator_effect" in draws:
            expected = expected + draws["moderator_effect"] @ effects.moderators.values.T
        residual = effects.estimate - expected
        if "shared_error" in draws:
            residual -= draws["shared_error"] @ effects.shared_error.T
        return expected, residual
