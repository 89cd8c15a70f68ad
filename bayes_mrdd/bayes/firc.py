"""The Bayesian FIRC model, with site intercepts and coefficients integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm

from bayes_mrdd.bayes.mixed import OneVariance, TwoVariances, batches
from bayes_mrdd.bayes.posterior import Draws
from bayes_mrdd.bayes.priors import Priors, pair_labels
from bayes_mrdd.bayes.variables import (
    add_derived,
    free_variable,
    partial_correlations,
)
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.kernels.correlations import plain_correlations


@dataclass(frozen=True)
class Firc:
    """Fixed intercepts, with the first `n_random` coefficients varying between sites."""

    regression: SiteRegression
    n_random: int
    priors: Priors

    def build(self) -> pm.Model:
        regression, priors = self.regression, self.priors
        pooled, residual_sd = regression.least_squares()
        unit = residual_sd / regression.products.total_sd()[:-1]
        with pm.Model(coords=self._coords()) as model:
            for name, (dims, at) in self._coefficient_blocks().items():
                free_variable(name, priors[name], centre=pooled[at], unit=unit[at], dims=dims)
            sigma, *sigma_treated = self._sigmas()
            free_variable(sigma, priors[sigma], unit=residual_sd)
            free_variable("effect_sd", priors["effect_sd"], unit=residual_sd / 4)
            if self.n_random > 1:
                dims = ("random_term",)
                free_variable("slope_sd", priors["slope_sd"], unit=residual_sd / 4, dims=dims)
                partial_correlations(priors["correlation"], self.n_random)
            for name in sigma_treated:
                free_variable(name, priors[name], unit=residual_sd)
            self._mixed().add_likelihood()
            add_derived(model["effect"], model["effect_sd"])
        return model

    def complete(self, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Draws:
        """Draw each site's coefficients and intercept from their exact normal conditionals."""
        regression, q = self.regression, self.n_random
        parameters, sigmas = self._parameters(draws), [draws[name] for name in self._sigmas()]
        coefficients = parameters[:, : regression.n_coefficients]
        varying = self._mixed().draw(parameters, rng)

        completed: Draws = {}
        if regression.arms is None or len(regression.arms.group) == len(regression.sites):
            intercepts = np.empty_like(varying[:, 0])
            for rows in batches(*intercepts.shape):
                own_sigmas = [sigma[rows] for sigma in sigmas]
                intercepts[rows] = self._intercepts(
                    coefficients[rows], varying[rows], own_sigmas, rng
                )
            completed["site_intercept"] = (("site",), intercepts)
        varying[:, 0] += coefficients @ regression.effect_design().T
        varying[:, 1:] += coefficients[:, 1:q, None]
        completed["new_site_effect"] = ((), rng.normal(draws["effect"], draws["effect_sd"]))
        completed["site_effect"] = (("site",), varying[:, 0])
        if q > 1:
            completed["site_slope"] = (("random_term", "site"), varying[:, 1:])
            matrices = plain_correlations(2 * draws["correlation_raw"] - 1, q)
            completed["correlation"] = (("pair",), matrices[:, *np.tril_indices(q, -1)])
        return completed

    def site_log_likelihood(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        return self._mixed().by_site(self._parameters(draws))

    def _parameters(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """The kernel's, with one row a draw."""
        sigma, *sigma_treated = self._sigmas()
        blocks = [draws[name] for name in (*self._coefficient_blocks(), sigma, "effect_sd")]
        if self.n_random > 1:
            blocks += [draws["slope_sd"], 2 * draws["correlation_raw"] - 1]
        return np.column_stack(blocks + [draws[name] for name in sigma_treated])

    def _intercepts(
        self,
        coefficients: np.ndarray,
        varying: np.ndarray,
        sigmas: list[np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Each is about its site's mean residual, in which arms count by their precision."""
        products, arms = self.regression.products, self.regression.arms
        counts, means = (arms.counts, arms.means) if arms else ([products.n], [products.mean])
        precision, total = 0.0, 0.0
        for n, mean, sigma in zip(counts, means, sigmas, strict=True):
            residual = mean[:, -1] - coefficients @ mean[:, :-1].T
            residual -= np.einsum("iaj,ja->ij", varying, mean[:, : self.n_random])
            weight = np.outer(sigma**-2, n)
            precision, total = precision + weight, total + weight * residual
        return np.asarray(rng.normal(total / precision, precision**-0.5))

    def _mixed(self) -> OneVariance | TwoVariances:
        if self.regression.arms is None:
            return OneVariance(self.regression.products, self.n_random)
        return TwoVariances(self.regression.arms, self.n_random)

    def _sigmas(self) -> list[str]:
        return ["sigma"] if self.regression.arms is None else ["sigma_control", "sigma_treated"]

    def _coefficient_blocks(self) -> dict[str, tuple[tuple[str, ...], int | slice]]:
        """Each coefficient variable's dimension and its place among the regression's columns."""
        regression = self.regression
        after_slopes = 1 + len(regression.slopes)
        blocks: dict[str, tuple[tuple[str, ...], int | slice]] = {
            "effect": ((), 0),
            "slope": (("term",), slice(1, after_slopes)),
            "covariate_slope": (("covariate",), slice(after_slopes, regression.n_unmoderated)),
            "moderator_effect": (("moderator",), slice(regression.n_unmoderated, None)),
        }
        return {name: block for name, block in blocks.items() if name in self.priors}

    def _coords(self) -> dict[str, list[object]]:
        regression = self.regression
        random = ("effect", *regression.slopes)[: self.n_random]
        coords = {
            "site": regression.sites,
            "term": regression.slopes,
            "covariate": regression.covariates,
            "moderator": regression.moderators.names,
            "random_term": random[1:],
            "pair": pair_labels(random),
        }
        return {dim: list(labels) for dim, labels in coords.items() if len(labels)}
