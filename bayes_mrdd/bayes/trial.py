"""The Bayesian models of a multisite trial, and the four estimands that each reports."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm

from bayes_mrdd.bayes.mixed import TwoVariances
from bayes_mrdd.bayes.posterior import Builder, Draws
from bayes_mrdd.bayes.priors import Priors
from bayes_mrdd.bayes.variables import add_derived, free_variable, partial_correlations
from bayes_mrdd.data.products import invert
from bayes_mrdd.data.random_intercepts import COEFFICIENT_DIMS, RandomIntercepts


@dataclass(frozen=True)
class RandomInterceptModel:
    """RIRC or RICC, with the sites' intercepts and effects integrated out."""

    data: RandomIntercepts
    priors: Priors

    def build(self) -> pm.Model:
        data, priors, regression = self.data, self.priors, self.data.regression
        gram = data.products.gram(1).sum(axis=0)
        pooled = invert(gram[:-1, :-1]) @ gram[:-1, -1]
        residual_sd = regression.least_squares()[1]
        unit = residual_sd * np.sqrt(data.products.n.sum() / np.diag(gram)[:-1])
        coords = {
            "site": regression.sites,
            "covariate": regression.covariates,
            "moderator": regression.moderators.names,
        }
        with pm.Model(coords={dim: list(x) for dim, x in coords.items() if len(x)}) as model:
            for name, at in data.positions.items():
                dims = COEFFICIENT_DIMS[name]
                free_variable(name, priors[name], centre=pooled[at], unit=unit[at], dims=dims)
            free_variable("sigma_control", priors["sigma_control"], unit=residual_sd)
            if data.random_effect:
                effect_sd = free_variable("effect_sd", priors["effect_sd"], unit=residual_sd / 4)
                add_derived(model["effect"], effect_sd)
            between = max(data.intercept_spread(), residual_sd / 4)
            free_variable("intercept_sd", priors["intercept_sd"], unit=between)
            if data.random_effect:
                correlation = partial_correlations(priors["correlation"], 2, dims=())
                pm.Deterministic("correlation", correlation)
            free_variable("sigma_treated", priors["sigma_treated"], unit=residual_sd)
            TwoVariances(data.products, data.n_random).add_likelihood()
        return model

    def complete(self, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Draws:
        data = self.data
        coefficients = np.column_stack([draws[name] for name in data.positions])
        site_effect = coefficients @ data.effect_design().T
        if not data.random_effect:
            return {"site_effect": (("site",), site_effect)}
        varying = TwoVariances(data.products, data.n_random).draw(self._parameters(draws), rng)
        return {
            "new_site_effect": ((), rng.normal(draws["effect"], draws["effect_sd"])),
            "site_effect": (("site",), site_effect + varying[:, 0]),
        }

    def site_log_likelihood(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        data = self.data
        by_block = TwoVariances(data.products, data.n_random).by_site(self._parameters(draws))
        return np.array([np.bincount(data.arms.group, values) for values in by_block])

    def _parameters(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        rest = ("sigma_control", "effect_sd", "intercept_sd", "correlation", "sigma_treated")
        return np.column_stack([draws[x] for x in (*self.data.positions, *rest) if x in draws])


@dataclass(frozen=True)
class WithEstimands:
    """A model of site effects, given the sites' `sizes` and centred `moderators`."""

    model: Builder
    sizes: np.ndarray
    moderators: np.ndarray

    def build(self) -> pm.Model:
        return self.model.build()

    def complete(self, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Draws:
        completed = self.model.complete(draws, rng)
        draws = {**draws, **{name: values for name, (_, values) in completed.items()}}
        site_effect = draws["site_effect"]
        estimands = {
            "fp_person": np.average(site_effect, axis=1, weights=self.sizes),
            "fp_site": site_effect.mean(axis=1),
            "sp_person": draws["effect"],
            "sp_site": draws["effect"],
        }
        if "moderator_effect" in draws:
            # The population's mix of moderators is known only from these sites: Rubin's (1981)
            # Bayesian bootstrap.
            shift = draws["moderator_effect"] @ self.moderators.T
            mix = rng.standard_exponential(shift.shape)
            for name, weights in (("sp_person", mix * self.sizes), ("sp_site", mix)):
                estimands[name] = draws["effect"] + np.average(shift, axis=1, weights=weights)
        return completed | {name: ((), values) for name, values in estimands.items()}

    def site_log_likelihood(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        return self.model.site_log_likelihood(draws)
