"""The rows of a sharp RD or a trial, as their models expect them."""

import math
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
    """What a model calls a quantity of the effect, which for Bernoulli is in logits."""
    return quantity.replace("effect", "logit_effect") if family == "bernoulli" else quantity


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
        if self.means:
            own = factor[q, q] * rng.standard_normal(len(self.rows.block_site))
            fresh["block_intercept"] = (
                self.means.at(draw) + departures[q, self.rows.block_site] + own
            )
        if self.family == "bernoulli" and "effect" in draw:
            # Only to judge the spread of sites, for which normal risk differences are near enough.
            shift = self.rows.moderators.values @ vector(draw, "moderator_effect")
            fresh["site_effect"] = rng.normal(draw["effect"] + shift, draw["effect_sd"])
        return {**draw, **fresh}

    def laws(self, draw: Draw, rng: np.random.Generator) -> dict[str, Law]:
        mean, block = self._without_intercepts(draw), self.rows.blocks.codes
        sampled = None if self.family == "gaussian" else draw.get("site_intercept")
        intercepts = draw.get("block_intercept", sampled)
        if self.family == "bernoulli":
            return {self._outcome: Law.from_logits(mean + np.asarray(intercepts)[block])}
        sigmas = vector(draw, "sigma", "sigma_control", "sigma_treated")
        scale = np.where(self.rows.treated, sigmas[-1], sigmas[0])
        if intercepts is None:
            # They were integrated out, so draw them from their exact conditional.
            centre, prior = self._intercept_prior(draw)
            total = np.bincount(block, (self.rows.outcome - mean) / scale**2) + centre * prior
            precision = prior + np.bincount(block, scale**-2)
            intercepts = rng.normal(total / precision, precision**-0.5)
        return {
            self._outcome: Law(mean + intercepts[block], scale, float(draw.get("nu", math.inf)))
        }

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
        return mean + rows.treated * draw[self._name("site_effect")][rows.sites.codes]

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
