"""The rows of a sharp RD or a trial, as their models expect them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_mrdd.data.rows import Rows
from bayes_mrdd.sampling.laws import DataModel, Draw, Law, Layout, partials, vector
from bayes_mrdd.sampling.matrices import cholesky_factor


@dataclass(frozen=True)
class InterceptMeans:
    """Random intercepts' means: an origin, and a (blocks, entries) design for each variable."""

    origin: float
    designs: Mapping[str, np.ndarray]

    def at(self, values: Any) -> Any:
        """`values` has the variables by name, as a draw or a PyMC model does."""
        parts = ((values[name] * x).sum(axis=1) for name, x in self.designs.items() if x.size)
        return self.origin + sum(parts)


def in_logits(quantity: str, family: str) -> str:
    """What a model calls a quantity that it reports, which for Bernoulli is first in logits."""
    return (
        re.sub("effect|cluster_sd", r"logit_\g<0>", quantity) if family == "bernoulli" else quantity
    )


class LinearRows(DataModel):
    """Without `means`, the intercepts are flat."""

    def __init__(
        self,
        rows: Rows,
        outcome: str,
        means: InterceptMeans | None = None,
        family: str = "gaussian",
    ) -> None:
        self.rows, self._outcome, self.means, self.family = rows, outcome, means, family
        self.observed = {outcome: rows.outcome.astype(int if family == "bernoulli" else float)}
        self.sites, self.layout, self.contrasts = rows.sites.labels, Layout.of(rows), means is None

    def new_sites(self, draw: Draw, rng: np.random.Generator) -> Draw:
        sds = vector(draw, self._name("effect_sd"), "slope_sd", "intercept_sd")
        q = len(sds) - ("intercept_sd" in draw)
        factor = sds[:, None] * cholesky_factor(partials(draw), len(sds))
        departures = factor[:, :q] @ rng.standard_normal((q, len(self.sites)))
        fresh = {self._name("site_effect"): self._expected(draw) + departures[: min(q, 1)].sum(0)}
        if q > 1:
            fresh["site_slope"] = draw["slope"][: q - 1, None] + departures[1:q]
        if self.rows.shocks:
            sd, n_clusters = draw[self._name("cluster_sd")], len(self.rows.shocks.labels)
            fresh["cluster_shock"] = rng.normal(0, sd, n_clusters)
        if self.means and "intercept_sd" in draw:
            own = factor[q, q] * rng.standard_normal(len(self.rows.block_site))
            fresh["block_intercept"] = (
                self.means.at(draw) + departures[q, self.rows.block_site] + own
            )
        if self.family == "bernoulli" and "effect_sd" in draw:
            # Only to judge the spread of sites, for which normal risk differences are near enough.
            shift = self.rows.moderators.values @ vector(draw, "moderator_effect")
            fresh["site_effect"] = rng.normal(draw["effect"] + shift, draw["effect_sd"])
        return {**draw, **fresh}

    def laws(self, draw: Draw, rng: np.random.Generator) -> dict[str, Law]:
        mean, block = self._without_intercepts(draw), self.rows.blocks.codes
        sampled = None if self.family == "gaussian" else draw.get("site_intercept")
        intercepts = draw.get("block_intercept", sampled)
        if self.means and "intercept_sd" not in draw:
            intercepts = self.means.at(draw)
        if self.family == "bernoulli":
            return {self._outcome: Law.from_logits(mean + np.asarray(intercepts)[block])}
        sigmas = vector(draw, "sigma", "sigma_control", "sigma_treated")
        scale = np.where(self.rows.treated, sigmas[-1], sigmas[0])
        mean += (
            self._integrated(draw, mean, scale, rng) if intercepts is None else intercepts[block]
        )
        return {self._outcome: Law(mean, scale, float(draw.get("nu", math.inf)))}

    def _integrated(
        self, draw: Draw, mean: np.ndarray, scale: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Each row's intercept and any shock, drawn from their exact conditional."""
        rows, (centre, prior) = self.rows, self._intercept_prior(draw)
        clusters = None if "cluster_shock" in draw else rows.shocks
        cluster, variance = (
            (clusters or rows.blocks).codes,
            draw["cluster_sd"] ** 2 if clusters else 0,
        )
        block = np.empty(cluster.max() + 1, dtype=int)
        block[cluster] = rows.blocks.codes
        weight, total = (np.bincount(cluster, x / scale**2) for x in (1, rows.outcome - mean))
        kept = 1 / (1 + weight * variance)
        precision = prior + np.bincount(block, weight * kept)
        level = (np.bincount(block, total * kept) + centre * prior) / precision
        level = rng.normal(level, precision**-0.5)[block]
        if clusters:
            level += rng.normal(
                variance * kept * (total - weight * level), np.sqrt(variance * kept)
            )
        return level[cluster]

    def _name(self, quantity: str) -> str:
        return in_logits(quantity, self.family)

    def _expected(self, draw: Draw) -> np.ndarray:
        shift = self.rows.moderators.values @ vector(draw, self._name("moderator_effect"))
        return draw[self._name("effect")] + shift

    def _without_intercepts(self, draw: Draw) -> np.ndarray:
        rows, pooled = self.rows, vector(draw, "slope", "covariate_slope")
        mean = rows.columns[:, 1 : 1 + len(pooled)] @ pooled
        for a, slopes in enumerate(draw.get("site_slope", ())):
            mean += rows.columns[:, 1 + a] * (slopes - pooled[a])[rows.sites.codes]
        if rows.shocks and "cluster_shock" in draw:
            mean += draw["cluster_shock"][rows.shocks.codes]
        effects = draw.get(self._name("site_effect"), self._expected(draw))
        return mean + rows.treated * effects[rows.sites.codes]

    def _intercept_prior(self, draw: Draw) -> tuple[np.ndarray | float, float]:
        """The intercepts' mean and precision, given the sites' effects."""
        if self.means is None:
            return 0.0, 0.0
        centre, variance = self.means.at(draw), float(draw["intercept_sd"]) ** 2
        if "effect_sd" in draw:
            link, z = (
                partials(draw)[0],
                (draw["site_effect"] - self._expected(draw)) / draw["effect_sd"],
            )
            centre, variance = centre + link * variance**0.5 * z, variance * (1 - link**2)
        return centre, 1 / variance
