"""The rows of a sharp RD or a trial, and estimates that stand for whole sites."""

import math

import numpy as np

from bayes_mrdd.data.families import FamilyRegression
from bayes_mrdd.data.regression import SiteEffects
from bayes_mrdd.data.row_regression import RowRegression
from bayes_mrdd.kernels.correlations import cholesky_factor
from bayes_mrdd.predictive.laws import DataModel, Draw, Law, Layout, partials, vector


class LinearRows(DataModel):
    """A Gaussian outcome. Its intercepts are flat unless the draw has an `intercept_sd`."""

    def __init__(
        self, rows: RowRegression, outcome: str, score: np.ndarray | None, contrasts: bool
    ) -> None:
        self._rows, self._outcome, self.contrasts = rows, outcome, contrasts
        self.observed, self.sites = {outcome: rows.outcome}, rows.regression.sites
        self.layout = Layout(rows.site, rows.blocks.codes, rows.treated, score)

    def new_sites(self, draw: Draw, rng: np.random.Generator) -> Draw:
        sds = vector(draw, self._name("effect_sd"), "slope_sd", "intercept_sd")
        q = len(sds) - ("intercept_sd" in draw)
        factor = sds[:, None] * cholesky_factor(partials(draw), len(sds))
        departures = factor[:, :q] @ rng.standard_normal((q, len(self.sites)))
        fresh = {self._name("site_effect"): self._expected(draw) + departures[: min(q, 1)].sum(0)}
        if q > 1:
            fresh["site_slope"] = draw["slope"][: q - 1, None] + departures[1:q]
        if "intercept_sd" in draw:
            own = factor[q, q] * rng.standard_normal(len(self._rows.block_site))
            fresh["block_intercept"] = (
                self._typical(draw) + departures[q, self._rows.block_site] + own
            )
        return {**draw, **fresh}

    def laws(self, draw: Draw, rng: np.random.Generator) -> dict[str, Law]:
        mean, scale, block = (
            self._without_intercepts(draw),
            self._scale(draw),
            self._rows.blocks.codes,
        )
        intercepts = draw.get("block_intercept")
        if intercepts is None:
            # They were integrated out, so draw them from their exact conditional.
            centre, prior = self._intercept_prior(draw)
            total = np.bincount(block, (self._rows.outcome - mean) / scale**2) + centre * prior
            precision = prior + np.bincount(block, scale**-2)
            intercepts = rng.normal(total / precision, precision**-0.5)
        return {self._outcome: Law(mean + intercepts[block], scale)}

    def _name(self, quantity: str) -> str:
        return quantity

    def _expected(self, draw: Draw) -> np.ndarray:
        shift = self._rows.regression.moderators.values @ vector(
            draw, self._name("moderator_effect")
        )
        return draw[self._name("effect")] + shift

    def _without_intercepts(self, draw: Draw) -> np.ndarray:
        rows, pooled = self._rows, vector(draw, "slope", "covariate_slope")
        mean = rows.columns[:, 1 : 1 + len(pooled)] @ pooled
        for a, slopes in enumerate(draw.get("site_slope", ())):
            mean += rows.terms[:, a] * (slopes - pooled[a])[rows.site]
        return mean + rows.treated * draw[self._name("site_effect")][rows.site]

    def _scale(self, draw: Draw) -> np.ndarray:
        sigmas = vector(draw, "sigma", "sigma_control", "sigma_treated")
        return np.where(self._rows.treated, sigmas[-1], sigmas[0])

    def _typical(self, draw: Draw) -> np.ndarray:
        """The random intercepts' means, moved from the model's centred columns to these."""
        rows, regression = self._rows, self._rows.regression
        moderated = rows.columns[:, regression.n_unmoderated :].mean(axis=0)
        level = (
            rows.outcome.mean() + draw["intercept"] - moderated @ vector(draw, "moderator_effect")
        )
        return level + regression.moderators.values[rows.block_site] @ vector(
            draw, "moderator_slope"
        )

    def _intercept_prior(self, draw: Draw) -> tuple[np.ndarray | float, float]:
        """The intercepts' mean and precision, given the sites' effects."""
        if "intercept_sd" not in draw:
            return 0.0, 0.0
        centre, variance = self._typical(draw), float(draw["intercept_sd"]) ** 2
        if "effect_sd" in draw:
            link, z = (
                partials(draw)[0],
                (draw["site_effect"] - self._expected(draw)) / draw["effect_sd"],
            )
            centre, variance = centre + link * variance**0.5 * z, variance * (1 - link**2)
        return centre, 1 / variance


class FamilyRows(LinearRows):
    """A Bernoulli or Student-t outcome, whose intercepts are among the draws."""

    def __init__(self, data: FamilyRegression, outcome: str, score: np.ndarray | None) -> None:
        super().__init__(data.rows, outcome, score, contrasts=False)
        self._data = data
        if data.binary:
            self.observed = {outcome: data.rows.outcome.astype(int)}

    def new_sites(self, draw: Draw, rng: np.random.Generator) -> Draw:
        fresh = dict(super().new_sites(draw, rng))
        if self._data.binary and "effect" in draw:
            # Only to judge the spread of sites, for which normal risk differences are near enough.
            shift = self._rows.regression.moderators.values @ vector(draw, "moderator_effect")
            fresh["site_effect"] = rng.normal(draw["effect"] + shift, draw["effect_sd"])
        return fresh

    def laws(self, draw: Draw, rng: np.random.Generator) -> dict[str, Law]:
        intercepts = draw["block_intercept" if "block_intercept" in draw else "site_intercept"]
        eta = self._without_intercepts(draw) + intercepts[self._rows.blocks.codes]
        if self._data.binary:
            return {self._outcome: Law.from_logits(eta)}
        return {self._outcome: Law(eta, self._scale(draw), float(draw.get("nu", math.inf)))}

    def _name(self, quantity: str) -> str:
        return self._data.name(quantity)

    def _typical(self, draw: Draw) -> np.ndarray:
        data = self._data
        return data.origin + data.block_design @ vector(draw, "intercept", "intercept_slope")


class SiteRows(DataModel):
    """One estimate a site, with a known sampling variance."""

    unit = "site"

    def __init__(self, effects: SiteEffects, name: str) -> None:
        self._effects, self._name = effects, name
        self.observed, self.sites = {name: effects.estimate}, effects.sites

    def new_sites(self, draw: Draw, rng: np.random.Generator) -> Draw:
        expected = self._effects.design @ vector(draw, "effect", "moderator_effect")
        return {**draw, "site_effect": rng.normal(expected, draw["effect_sd"])}

    def laws(self, draw: Draw, rng: np.random.Generator) -> dict[str, Law]:
        mean = draw["site_effect"] + self._effects.shared_error @ vector(draw, "shared_error")
        return {self._name: Law(mean, np.sqrt(self._effects.variance))}
