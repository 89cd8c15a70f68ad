"""Bayesian meta-analysis of site estimates, with the true site effects integrated out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from bayes_mrdd.data.regression import Regression
from bayes_mrdd.data.site_effects import SiteEffects
from bayes_mrdd.multilevel import flexible_kernel, meta_kernel
from bayes_mrdd.multilevel.flexible_effects import SHAPE_PRIORS, FlexibleEffects
from bayes_mrdd.multilevel.priors import those_with_entries
from bayes_mrdd.sampling.draws import Draw, Draws, Values, side_by_side, vector
from bayes_mrdd.sampling.explicit import add_priors, weighted
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.lazy import pm, pt
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.observations import Distribution, ObservationModel
from bayes_mrdd.sampling.priors import STANDARD, Priors, location, spread
from bayes_mrdd.sampling.variables import with_coords

_DIMS = {"moderator_effect": ("moderator",)}


@dataclass(frozen=True)
class Meta(Model):
    """``estimate ~ N(effect, variance + effect_sd^2)``, with moderators and shared errors.

    Given the `regression` behind the estimates, it shares that study's priors.
    """

    effects: SiteEffects
    regression: Regression | None = None

    def default_priors(self) -> Priors:
        effects = self.effects
        if self.regression:
            size, scale = self.regression.outcome_sd, 0.5 * self.regression.residual_sd
        else:
            # With no outcome to scale by, use the size and the spread of the estimates.
            size = np.sqrt(np.mean(effects.estimate**2 + effects.variance))
            scale = max(effects.estimate.std(ddof=1), np.median(effects.se))
        moderators = (self.regression or effects).moderators
        priors = {"effect": location(size), "effect_sd": spread(scale)}
        priors["moderator_effect"] = location(size / moderators.values.std(axis=0))
        priors |= SHAPE_PRIORS if self.is_flexible else {}
        return those_with_entries(priors, _DIMS, {"moderator": moderators.names})

    def observations(self) -> ObservationModel:
        return SiteRows(self.effects, self.outcome, self._flexible)

    def form(self) -> Form:
        effects, priors, shared = self.effects, self.priors, self.effects.shared_error
        moderators, unit = effects.moderators, float(np.median(effects.se))
        # A shape that starts far too narrow grows a long tail, and is slow to give it up.
        unit = max(unit, effects.estimate.std()) if self.is_flexible else unit
        slopes = range(shared.shape[1])
        form = Form(site=effects.sites, moderator=moderators.names, pooled_slope=slopes)
        form.add("effect_sd", priors["effect_sd"], unit=unit)
        centre = np.average(effects.estimate, weights=1 / effects.se**2)
        form.add("effect", priors["effect"], centre=centre, unit=unit)
        if moderators.names:
            own = unit / moderators.values.std(axis=0)
            form.add("moderator_effect", priors["moderator_effect"], unit=own, dims=("moderator",))
        if shared.size:
            form.add("shared_error", STANDARD, unit=1.0, dims=("pooled_slope",))
        form.add_variation()
        data = {"estimate": effects.estimate, "variance": effects.variance}
        data = {"design": np.c_[effects.design, shared]} | data
        if flexible := self._flexible:
            flexible.add_to(form, priors)
            form.set_likelihood(flexible_kernel.of_estimates, log_se=flexible.log_se, **data)
        else:
            form.set_likelihood(meta_kernel.log_likelihood, **data)
        return form

    def fast(self) -> pm.Model:
        """Normal effects need no kernel, and so the estimates can be an observed variable."""
        if self.is_flexible:
            return super().fast()
        effects = self.effects
        with self.form().priors_in_pymc() as model:
            mean = self._expected(model)
            if effects.shared_error.size:
                loadings = pm.Data("loadings", effects.shared_error, dims=("site", "pooled_slope"))
                mean += weighted(loadings, model["shared_error"])
            variance = pm.Data("variance", effects.variance, dims="site")
            estimates = pm.Data("estimates", effects.estimate, dims="site")
            spread = pt.sqrt(variance + model["effect_sd"] ** 2)
            pm.Normal("estimate", mean, spread, observed=estimates, dims="site")
        return model

    def explicit(self) -> pm.Model:
        """A row is a site's estimate."""
        effects, shared = self.effects, self.effects.shared_error
        coords = {"moderator": effects.moderators.names, "pooled_slope": range(shared.shape[1])}
        with with_coords(site=effects.sites, row=range(len(effects.sites)), **coords) as model:
            add_priors(self.priors, _DIMS)
            raw = pm.Normal("site_effect_raw", dims="site")
            departure = self._flexible.in_pymc(raw) if self._flexible else raw
            effect = self._expected(model) + model["effect_sd"] * departure
            mean = pm.Deterministic("site_effect", effect, dims="site")
            if shared.size:
                mean += weighted(shared, pm.Normal("shared_error", dims="pooled_slope"))
            se = pm.Data("se", np.sqrt(effects.variance), dims="row")
            pm.Normal("outcome", mean, se, observed=effects.estimate, dims="row")
        return model

    def complete(self, draws: Values, rng: np.random.Generator) -> Draws:
        """Draw each site's true effect from its exact conditional."""
        effects, (expected, residual) = self.effects, self._residuals(draws)
        if flexible := self._flexible:
            departures = flexible.draw(draws, *self._in_standard_errors(draws, residual), rng)
            own = ("site",), expected + draws["effect_sd"][:, None] * departures
            return flexible.variation(draws, rng) | {"site_effect": own}
        effect_var = draws["effect_sd"][:, None] ** 2
        reliability = effect_var / (effect_var + effects.variance)
        sd = np.sqrt(reliability * effects.variance)
        site_effect = rng.normal(expected + reliability * residual, sd)
        return {
            "new_site_effect": ((), rng.normal(draws["effect"], draws["effect_sd"])),
            "site_effect": (("site",), site_effect),
        }

    def site_log_likelihood(self, draws: Values) -> np.ndarray:
        variance, residual = self.effects.variance, self._residuals(draws)[1]
        if flexible := self._flexible:
            summed = flexible.log_likelihood(draws, *self._in_standard_errors(draws, residual))
            return summed - np.log(2 * np.pi * variance) / 2
        spread = np.sqrt(variance + draws["effect_sd"][:, None] ** 2)
        return stats.norm.logpdf(residual, scale=spread)

    @cached_property
    def _flexible(self) -> FlexibleEffects | None:
        effects = self.effects
        return FlexibleEffects.of(effects.se, effects.design) if self.is_flexible else None

    def _in_standard_errors(
        self, draws: Values, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        se = np.sqrt(self.effects.variance)
        return residual / se, draws["effect_sd"][:, None] / se

    def _expected(self, model: pm.Model) -> pt.TensorVariable:
        if not self.effects.moderators.names:
            return model["effect"]
        values = pm.Data("moderators", self.effects.moderators.values, dims=("site", "moderator"))
        return model["effect"] + weighted(values, model["moderator_effect"])

    def _residuals(self, draws: Values) -> tuple[np.ndarray, np.ndarray]:
        """Each site's expected effect, and what that and the shared errors leave."""
        effects = self.effects
        expected = side_by_side(draws, "effect", "moderator_effect") @ effects.design.T
        shared = side_by_side(draws, "shared_error") @ effects.shared_error.T
        return expected, effects.estimate - expected - shared


class SiteRows(ObservationModel):
    """One estimate a site, with a known sampling variance."""

    unit = "site"

    def __init__(self, effects: SiteEffects, name: str, flexible: FlexibleEffects | None) -> None:
        self._effects, self._name, self._flexible = effects, name, flexible
        self.observed, self.sites = {name: effects.estimate}, effects.sites

    def new_sites(self, draw: Draw, rng: np.random.Generator) -> Draw:
        expected = self._effects.design @ vector(draw, "effect", "moderator_effect")
        normals = rng.standard_normal(len(expected))
        departures = self._flexible.departures(draw, normals) if self._flexible else normals
        return {**draw, "site_effect": expected + draw["effect_sd"] * departures}

    def with_estimands(self, draw: Draw) -> Draw:
        return self._flexible.with_share(draw) if self._flexible else draw

    def distributions(self, draw: Draw, rng: np.random.Generator) -> dict[str, Distribution]:
        mean = draw["site_effect"] + self._effects.shared_error @ vector(draw, "shared_error")
        return {self._name: Distribution(mean, np.sqrt(self._effects.variance))}
