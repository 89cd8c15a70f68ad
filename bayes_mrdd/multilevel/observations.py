"""The rows of a sharp RD or a trial, as their models expect them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_mrdd.data.rows import Rows
from bayes_mrdd.data.terms import RANDOM_SLOPES
from bayes_mrdd.multilevel.flexible_effects import FlexibleEffects
from bayes_mrdd.multilevel.priors import linked
from bayes_mrdd.multilevel.site_noise import LINK, standardised
from bayes_mrdd.sampling.draws import Draw, partials, vector
from bayes_mrdd.sampling.matrices import cholesky_factor
from bayes_mrdd.sampling.observations import Distribution, ObservationModel


@dataclass(frozen=True)
class InterceptMeans:
    """Random intercepts' means: an origin, and a (blocks, entries) design for each variable."""

    origin: float
    designs: Mapping[str, np.ndarray]

    def at(self, values: Any) -> Any:
        """`values` has the variables by name, as a draw or a PyMC model does."""
        parts = ((values[name] * x).sum(axis=1) for name, x in self.designs.items() if x.size)
        return self.origin + sum(parts)


class LinearRows(ObservationModel):
    """Without `means`, the intercepts are flat. `link_sd` scales a family's curves by site."""

    rows: Rows

    def __init__(
        self,
        rows: Rows,
        outcome: str,
        means: InterceptMeans | None = None,
        family: str = "gaussian",
        link_sd: float = 1.0,
        flexible: FlexibleEffects | None = None,
    ) -> None:
        self._link_sd, self.flexible = link_sd, flexible
        self.rows, self._outcome, self.means, self.family = rows, outcome, means, family
        self.observed = {outcome: rows.outcome.astype(int if family == "bernoulli" else float)}
        self.sites, self.contrasts = rows.sites.labels, means is None

    @cached_property
    def site_bends(self) -> np.ndarray:
        """The columns of the sites' curves. A Gaussian model's are still in residual SDs."""
        rows = self.rows
        if self.family == "gaussian" and rows.site_curves:
            return rows.site_curves.columns
        return self._link_sd * rows.trend.site_bends(rows.x, rows.treated)

    def new_sites(self, draw: Draw, rng: np.random.Generator) -> Draw:
        sds = vector(draw, self._name("effect_sd"), "slope_sd", "intercept_sd")
        q = len(sds) - ("intercept_sd" in draw)
        factor = sds[:, None] * cholesky_factor(partials(draw), len(sds))
        standard = rng.standard_normal((q, len(self.sites)))
        if self.flexible and not self.rows.arms:
            standard[0] = self.flexible.departures(draw, standard[0])
        departures = factor[:, :q] @ standard
        if self.flexible and self.rows.arms:
            departures = sds[:, None] * self.flexible.departures(draw, departures / sds[:, None])
        effects, n_arms = self._expected(draw), self.rows.assignment.shape[1]
        effects = effects + (departures[:n_arms].reshape(effects.shape) if q else 0)
        fresh = {self._name("site_effect"): effects}
        if q > n_arms:
            means = vector(draw, *RANDOM_SLOPES)[: q - n_arms, None]
            fresh["site_slope"] = means + departures[n_arms:q]
        if n_bends := self.site_bends.shape[1]:
            fresh["site_bend"] = rng.standard_normal((n_bends, len(self.sites)))
        if "log_noise_sd" in draw:
            fresh["site_noise"] = rng.lognormal(0, draw["log_noise_sd"], len(self.sites))
        if partials(draw, LINK).size:
            centre, sd = self._given_noise({**draw, **fresh})
            fresh["site_effect"] = centre + sd * departures[0] / draw["effect_sd"]
        if self.rows.random_clusters:
            fresh["cluster_shock"] = rng.normal(0, self._cluster_sds({**draw, **fresh}))
        if self.means and "intercept_sd" in draw:
            own = factor[q, q] * rng.standard_normal(len(self.rows.block_site))
            of_site = departures[q, self.rows.block_site]
            fresh["block_intercept"] = self.means.at(draw) + of_site + own
        if self.family == "bernoulli" and "effect_sd" in draw:
            # Only to judge the spread of sites, for which normal risk differences are near enough.
            shift = self.rows.moderators.values @ vector(draw, "moderator_effect")
            fresh["site_effect"] = rng.normal(draw["effect"] + shift, draw["effect_sd"])
        return {**draw, **fresh}

    def distributions(self, draw: Draw, rng: np.random.Generator) -> dict[str, Distribution]:
        mean = self.predictor(draw)
        if self.family == "bernoulli":
            return {self._outcome: Distribution.from_logits(mean)}
        scale, curves = self.scale(draw), self.rows.site_curves
        if curves and "site_bend" not in draw:
            own = curves.draw((self.rows.outcome - mean) / self._curve_sd(draw), rng)
            mean += self._curves({**draw, "site_bend": own})
        if self._intercepts(draw) is None:
            mean += self._integrated(draw, mean, scale, rng)
        return {self._outcome: Distribution(mean, scale, float(draw.get("nu", math.inf)))}

    def with_estimands(self, draw: Draw) -> Draw:
        return self.flexible.with_share(draw) if self.flexible else draw

    def lacks(self, check: str) -> str:
        several = self.rows.arms and check == "site_spread"
        return "It is for two arms; each arm has the check claimed_variation." if several else ""

    def predictor(self, draw: Draw) -> np.ndarray:
        """With the intercepts, unless they are integrated out."""
        mean, intercepts = self._without_intercepts(draw), self._intercepts(draw)
        return mean if intercepts is None else mean + intercepts[self.rows.blocks.codes]

    def scale(self, draw: Draw) -> np.ndarray:
        sigmas = vector(draw, "sigma", "sigma_control", "sigma_treated")
        scale = np.where(self.rows.treated, sigmas[-1], sigmas[0])
        if self.rows.noise_precision is not None:
            scale = scale / np.sqrt(self.rows.noise_precision)
        return scale * self._site_noise(draw)

    def _site_noise(self, draw: Draw) -> np.ndarray | float:
        return draw["site_noise"][self.rows.sites.codes] if "site_noise" in draw else 1.0

    def _curve_sd(self, draw: Draw) -> np.ndarray | float:
        if self.family != "gaussian":
            return 1.0
        sigmas = vector(draw, "sigma", "sigma_control", "sigma_treated")
        return sigmas.mean() * self._site_noise(draw)

    def _curves(self, draw: Draw) -> np.ndarray:
        own = draw["site_bend"].T[self.rows.sites.codes]
        return self._curve_sd(draw) * np.vecdot(self.site_bends, own)

    def _intercepts(self, draw: Draw) -> np.ndarray | None:
        if self.means and "intercept_sd" not in draw:
            return self.means.at(draw)
        sampled = None if self.family == "gaussian" else draw.get("site_intercept")
        return draw.get("block_intercept", sampled)

    def _cluster_sds(self, draw: Draw) -> np.ndarray:
        assert self.rows.random_clusters
        noise = draw.get("site_noise", np.ones(len(self.sites)))
        site = self.rows.random_clusters.parents(self.rows.sites)
        return draw[self._name("cluster_sd")] * noise[site]

    def _integrated(
        self, draw: Draw, mean: np.ndarray, scale: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Each row's intercept and any cluster effect, drawn from their exact conditional."""
        rows, (centre, prior) = self.rows, self._intercept_prior(draw)
        clusters = None if "cluster_shock" in draw else rows.random_clusters
        cluster = (clusters or rows.blocks).codes
        variance = self._cluster_sds(draw) ** 2 if clusters else 0
        block = (clusters or rows.blocks).parents(rows.blocks)
        by_row = (1 if rows.weights is None else rows.weights) / scale**2
        weight, total = (np.bincount(cluster, x * by_row) for x in (1, rows.outcome - mean))
        kept = 1 / (1 + weight * variance)
        precision = prior + np.bincount(block, weight * kept)
        level = (np.bincount(block, total * kept) + centre * prior) / precision
        level = rng.normal(level, precision**-0.5)[block]
        if clusters:
            left = variance * kept
            level += rng.normal(left * (total - weight * level), np.sqrt(left))
        return level[cluster]

    def _name(self, quantity: str) -> str:
        return linked(quantity, self.family)

    def _expected(self, draw: Draw) -> np.ndarray:
        """Each site's effect, as (arms, sites) if there are several arms."""
        effect, design = draw[self._name("effect")], self.rows.moderators.design
        coefficients = np.append(effect, vector(draw, self._name("moderator_effect")))
        return (design @ coefficients.reshape(-1, *np.shape(effect))).T

    def _given_noise(self, draw: Draw) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the SD of each site's effect."""
        expected, sd = self._expected(draw), draw["effect_sd"]
        if not (rho := partials(draw, LINK)).size:
            return expected, sd
        shift = rho * sd * standardised(draw["site_noise"], draw["log_noise_sd"])
        return expected + shift, sd * np.sqrt(1 - rho**2)

    def _without_intercepts(self, draw: Draw) -> np.ndarray:
        rows, terms = self.rows, self.rows.terms
        pooled = vector(draw, *map(self._name, terms.only("controls").names))
        mean = rows.predictors[:, terms.at("controls")] @ pooled
        varying = [k for name in RANDOM_SLOPES for k in terms.columns(name)]
        slopes = rows.predictors[:, varying].T, vector(draw, *RANDOM_SLOPES)
        for own, column, slope in zip(draw.get("site_slope", ()), *slopes, strict=False):
            mean += column * (own - slope)[rows.sites.codes]
        if "site_bend" in draw:
            mean += self._curves(draw)
        if rows.random_clusters and "cluster_shock" in draw:
            mean += draw["cluster_shock"][rows.random_clusters.codes]
        effects = draw.get(self._name("site_effect"), self._expected(draw))
        return mean + np.vecdot(rows.assignment, np.atleast_2d(effects).T[rows.sites.codes])

    def _intercept_prior(self, draw: Draw) -> tuple[np.ndarray | float, float]:
        """The intercepts' mean and precision, given the sites' effects."""
        if self.means is None:
            return 0.0, 0.0
        centre, variance = self.means.at(draw), float(draw["intercept_sd"]) ** 2
        if "effect_sd" in draw:
            expected, sd = self._given_noise(draw)
            link, z = partials(draw)[0], (draw["site_effect"] - expected) / sd
            centre, variance = centre + link * variance**0.5 * z, variance * (1 - link**2)
        return centre, 1 / variance
