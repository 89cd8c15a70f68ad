"""The Bayesian FIRC model, with site intercepts and coefficients integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm

from bayes_mrdd.bayes.flat import add_likelihood
from bayes_mrdd.bayes.kernel_op import KernelOp
from bayes_mrdd.bayes.posterior import Draws
from bayes_mrdd.bayes.priors import Priors, pair_labels
from bayes_mrdd.bayes.variables import (
    add_derived,
    free_variable,
    partial_correlations,
    plain_correlations,
)
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.kernels import mixed

_SITE_DRAWS_A_BATCH = 1_000_000


class MixedLogLikelihood(KernelOp):
    kernel = mixed.log_likelihood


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
            free_variable("sigma", priors["sigma"], unit=residual_sd)
            free_variable("effect_sd", priors["effect_sd"], unit=residual_sd / 4)
            if self.n_random > 1:
                dims = ("random_term",)
                free_variable("slope_sd", priors["slope_sd"], unit=residual_sd / 4, dims=dims)
                partial_correlations(priors["correlation"], self.n_random)
            zz, zd, dd = mixed.arrange(regression.products.gram, self.n_random)
            add_likelihood(
                MixedLogLikelihood(),
                random_products=zz,
                site_products=zd,
                pooled_products=dd,
                within_df=regression.products.within_df,
            )
            add_derived(model["effect"], model["effect_sd"])
        return model

    def complete(self, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Draws:
        """Draw each site's coefficients and intercept from their exact normal conditionals."""
        regression, q = self.regression, self.n_random
        products = regression.products
        coefficients = np.column_stack([draws[name] for name in self._coefficient_blocks()])
        blocks = [coefficients, draws["sigma"], draws["effect_sd"]]
        if q > 1:
            blocks += [draws["slope_sd"], 2 * draws["correlation_raw"] - 1]
        parameters = np.column_stack(blocks)

        zz, zd, _ = mixed.arrange(products.gram, q)
        n_draws, n_sites = len(parameters), len(products.n)
        varying = np.empty((n_draws, q, n_sites))
        batch = max(1, _SITE_DRAWS_A_BATCH // n_sites)
        for start in range(0, n_draws, batch):
            rows = slice(start, start + batch)
            noise = rng.standard_normal(varying[rows].shape)
            varying[rows] = mixed.draw_site_coefficients(parameters[rows], zz, zd, noise)

        intercept = rng.normal(products.mean[:, -1], np.outer(draws["sigma"], products.n**-0.5))
        intercept -= coefficients @ products.mean[:, :-1].T
        intercept -= np.einsum("iaj,ja->ij", varying, products.mean[:, :q])
        varying[:, 0] += coefficients @ regression.effect_design().T
        varying[:, 1:] += coefficients[:, 1:q, None]
        completed: Draws = {
            "new_site_effect": ((), rng.normal(draws["effect"], draws["effect_sd"])),
            "site_effect": (("site",), varying[:, 0]),
            "site_intercept": (("site",), intercept),
        }
        if q > 1:
            completed["site_slope"] = (("random_term", "site"), varying[:, 1:])
            matrices = plain_correlations(blocks[-1], q)
            completed["correlation"] = (("pair",), matrices[:, *np.tril_indices(q, -1)])
        return completed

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
