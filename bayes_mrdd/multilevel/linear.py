"""The Gaussian models of a sharp RD or a trial: FIRC, RIRC, RICC, and that without sites."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mrdd.data.regression import Regression
from bayes_mrdd.data.terms import RANDOM_SLOPES
from bayes_mrdd.multilevel.explicit import explicit_model
from bayes_mrdd.multilevel.flexible_arms import FlexibleArms
from bayes_mrdd.multilevel.flexible_effects import SHAPE_PRIORS, FlexibleEffects
from bayes_mrdd.multilevel.flexible_mixed import FlexibleMixed
from bayes_mrdd.multilevel.mixed import LinearMixed
from bayes_mrdd.multilevel.observations import InterceptMeans, LinearRows
from bayes_mrdd.multilevel.priors import coefficient_priors, dims_of, those_with_entries
from bayes_mrdd.multilevel.site_noise import LINK
from bayes_mrdd.multilevel.site_variances import SiteVariances
from bayes_mrdd.sampling.draws import Draws, Values, correlations, side_by_side, variation
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.lazy import pm
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.priors import (
    LKJ,
    Prior,
    Priors,
    location,
    noise,
    pair_labels,
    slope_spread,
    spread,
)


@dataclass(frozen=True)
class Linear(Model):
    """The `regression`'s terms say which coefficients vary between sites."""

    regression: Regression
    random_intercepts: bool = False

    @property
    def notes(self) -> list[str]:
        return self._mixed.notes if isinstance(self._mixed, SiteVariances) else []

    def default_priors(self) -> Priors:
        """Scaled to the outcome's SD and to the residual SD of the pooled regression."""
        regression, random = self.regression, self.regression.terms.random
        outcome_sd, residual_sd = regression.outcome_sd, regression.residual_sd
        priors = coefficient_priors(regression, outcome_sd, residual_sd)
        priors |= {"effect_sd": spread(0.5 * residual_sd)} if random else {}
        priors["slope_sd"] = slope_spread(residual_sd)
        if self.random_intercepts:
            priors |= {"intercept": location(outcome_sd), "intercept_sd": spread(outcome_sd)}
            priors["moderator_slope"] = priors.get("moderator_effect", priors["intercept"])
        priors |= {"correlation": LKJ} if len(random) + self.random_intercepts > 1 else {}
        priors |= {"cluster_sd": spread(0.5 * residual_sd)} if regression.cells.clustered else {}
        priors |= dict.fromkeys(regression.sigmas, noise(residual_sd))
        if self.site_noise:
            priors["log_noise_sd"] = spread(0.5)
            priors |= {LINK: Prior("LKJ", {"eta": 0.5})} if random else {}
        priors |= SHAPE_PRIORS if self._flexible else {}
        return those_with_entries(priors, dims_of(regression.terms), regression.coords)

    def observations(self) -> LinearRows:
        rows = self.kept.rows
        if not self.random_intercepts:
            return LinearRows(rows, self.outcome, flexible=self._flexible)
        # The intercepts' means are moved from the fast model's centred columns to the rows'.
        designs = {
            "intercept": np.ones((len(rows.block_site), 1)),
            "moderator_effect": -rows.matrix(rows.terms.only("moderator")).mean(0, keepdims=True),
            "moderator_slope": rows.moderators.values[rows.block_site],
        }
        means = InterceptMeans(rows.outcome.mean(), designs)
        return LinearRows(rows, self.outcome, means, flexible=self._flexible)

    def form(self) -> Form:
        return self._mixed.form()

    def explicit(self) -> pm.Model:
        model = explicit_model(self.observations(), self.priors, self.regression.coords)
        if isinstance(self._mixed, SiteVariances):
            self._mixed.add_least_noise(model)
        return model

    def complete(self, draws: Values, rng: np.random.Generator) -> Draws:
        regression, terms = self.regression, self._mixed.regression.terms
        effects = side_by_side(draws, *terms.only("effect", "moderator").names)
        (effect,), n_arms = terms.only("effect"), regression.n_arms
        expected = effects.reshape(len(effects), -1, n_arms).mT @ regression.moderators.design.T
        site_effect = (*effect.dims, "site"), expected if effect.dim else expected[:, 0]
        if self.random_intercepts and not (regression.terms.random or self.site_noise):
            return {"site_effect": site_effect}
        departures, intercepts, completed = self._mixed.draw(draws, rng)
        if not regression.has_sites:
            return {"intercept": ((), intercepts.ravel())} if intercepts.size else {}
        completed |= {"site_intercept": (("site",), intercepts)} if intercepts.size else {}
        if effect.random:
            expected += departures[:, :n_arms]
        if effect.dim:
            normal = variation(draws["effect"], draws["effect_sd"], rng, "arm")
            among = correlations(draws, len(terms.random))[:, : len(pair_labels(effect.labels))]
            completed = normal | {"effect_correlation": (("arm_pair",), among)} | completed
        elif effect.random and not self._flexible:
            completed["new_site_effect"] = (), rng.normal(draws["effect"], draws["effect_sd"])
        completed["site_effect"] = site_effect
        if n_slopes := len(terms.only("controls").random):
            slopes = departures[:, n_arms:]
            slopes += side_by_side(draws, *RANDOM_SLOPES)[:, :n_slopes, None]
            completed["site_slope"] = ("random_term", "site"), slopes
            completed["correlation"] = ("pair",), correlations(draws, len(terms.random))
        return completed

    def site_log_likelihood(self, draws: Values) -> np.ndarray:
        values = self._mixed.by_site(draws)
        if self.random_intercepts:
            return np.array([np.bincount(self.regression.cells.site, x) for x in values])
        return values + (self.kept.rows.log_jacobian() if "bend" in self.regression.terms else 0)

    @cached_property
    def _flexible(self) -> FlexibleEffects | None:
        return FlexibleEffects.of_rows(self.regression) if self.is_flexible else None

    @cached_property
    def _mixed(self) -> LinearMixed:
        fixed = self.regression
        regression = fixed.with_random_intercepts() if self.random_intercepts else fixed
        if self.site_noise:
            return SiteVariances(regression, self.priors, fixed.residual_sd, fixed)
        if self._flexible:
            kind = FlexibleArms if fixed.n_arms > 1 else FlexibleMixed
            return kind(regression, self.priors, fixed.residual_sd, self._flexible)
        return LinearMixed(regression, self.priors, fixed.residual_sd)
