"""The Bayesian FIRC model, with site intercepts and coefficients integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_mrdd.bayes.kernel_op import KernelOp
from bayes_mrdd.bayes.posterior import Draws
from bayes_mrdd.bayes.priors import Priors
from bayes_mrdd.bayes.variables import add_derived, free_variable, partial_correlations, shared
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
            coefficients = [
                free_variable(name, priors[name], centre=pooled[at], unit=unit[at], dim=dim)
                for name, (dim, at) in self._coefficient_blocks().items()
            ]
            sigma = free_variable("sigma", priors["sigma"], unit=residual_sd)
            effect_sd = free_variable("effect_sd", priors["effect_sd"], unit=residual_sd / 4)
            parameters = [*coefficients, sigma, effect_sd]
            if self.n_random > 1:
                parameters += [
                    free_variable(
                        "slope_sd", priors["slope_sd"], unit=residual_sd / 4, dim="random_term"
                    ),
                    partial_correlations(priors["correlation"], self.n_random),
                ]
            zz, zd, dd = mixed.arrange(regression.products.gram, self.n_random)
            log_likelihood, _ = MixedLogLikelihood()(
                pt.concatenate([pt.atleast_1d(block) for block in parameters]),
                shared("random_products", zz),
                shared("site_products", zd),
                shared("pooled_products", dd),
                shared("within_df", regression.products.within_df),
            )
            pm.Potential("likelihood", log_likelihood)
            add_derived(coefficients[0], effect_sd)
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
            completed["correlation"] = (("pair",), _correlations(blocks[-1], q))
        return completed

    def _coefficient_blocks(self) -> dict[str, tuple[str | None, int | slice]]:
        """Each coefficient variable's dimension and its place among the regression's columns."""
        regression = self.regression
        after_slopes = 1 + len(regression.slopes)
        blocks: dict[str, tuple[str | None, int | slice]] = {
            "effect": (None, 0),
            "slope": ("term", slice(1, after_slopes)),
            "covariate_slope": ("covariate", slice(after_slopes, regression.n_unmoderated)),
            "moderator_effect": ("moderator", slice(regression.n_unmoderated, None)),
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
            "pair": [f"{random[b]} & {random[a]}" for a in range(len(random)) for b in range(a)],
        }
        return {dim: list(labels) for dim, labels in coords.items() if len(labels)}


def _correlations(partials: np.ndarray, size: int) -> np.ndarray:
    """Plain correlations from partial ones, both as (draws, pairs) in the kernel's order."""
    rows, columns = np.tril_indices(size, -1)
    partial = np.tile(np.eye(size), (len(partials), 1, 1))
    partial[:, rows, columns] = partials
    factor = partial.copy()
    factor[:, :, 1:] *= np.sqrt(np.cumprod(1 - partial**2, axis=2))[:, :, :-1]
    return (factor @ factor.transpose(0, 2, 1))[:, rows, columns]
