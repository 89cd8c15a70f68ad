"""The Bayesian models of a multisite trial, and the four estimands that each reports."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.products import invert
from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.designs.trial.reference import RandomIntercepts
from bayes_mrdd.multilevel.dims import DIMS, coords_of, those_with_entries
from bayes_mrdd.multilevel.explicit import explicit_model
from bayes_mrdd.multilevel.firc import Firc
from bayes_mrdd.multilevel.gaussian import Gaussian, gaussian, noise_parameters
from bayes_mrdd.multilevel.laws import InterceptMeans, LinearRows
from bayes_mrdd.multilevel.site_noise import LINK
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.laws import Draws, Values
from bayes_mrdd.sampling.lazy import pm
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.priors import LKJ, Priors, location, spread


@dataclass(frozen=True)
class RandomInterceptModel(Model):
    """RIRC or RICC, with the sites' intercepts and effects integrated out."""

    data: RandomIntercepts

    @property
    def notes(self) -> list[str]:
        return self._gaussian.notes

    def default_priors(self) -> Priors:
        """Those of FIRC, and for the intercepts."""
        regression = self.data.regression
        priors = dict(Firc(regression, 1, site_noise=self.site_noise).priors)
        outcome_sd = regression.products.total_sd()[-1]
        priors |= {"intercept": location(outcome_sd), "intercept_sd": spread(outcome_sd)}
        if self.data.random_effect:
            priors["correlation"] = LKJ
        else:
            del priors["effect_sd"]
            priors.pop(LINK, None)
        if "moderator_effect" in priors:
            priors["moderator_slope"] = priors["moderator_effect"]
        return those_with_entries(priors, coords_of(regression, 1))

    def law(self) -> LinearRows:
        """The intercepts' means are moved from the fast model's centred columns to the rows'."""
        rows = self.kept.rows
        moderated = rows.columns[:, self.data.regression.n_unmoderated :].mean(
            axis=0, keepdims=True
        )
        designs = {"intercept": np.ones((len(rows.block_site), 1)), "moderator_effect": -moderated}
        designs["moderator_slope"] = rows.moderators.values[rows.block_site]
        return LinearRows(rows, self.outcome, InterceptMeans(rows.outcome.mean(), designs))

    def form(self) -> Form:
        data, priors, regression = self.data, self.priors, self.data.regression
        gram = data.products.gram().sum(axis=0)
        pooled = invert(gram[:-1, :-1]) @ gram[:-1, -1]
        residual_sd = regression.least_squares()[1]
        unit = residual_sd * np.sqrt(data.products.n.sum() / np.diag(gram)[:-1])
        form = Form(**coords_of(regression, 1))
        for name, at in data.positions.items():
            dims = DIMS.get(name, ())
            form.add(name, priors[name], centre=pooled[at], unit=unit[at], dims=dims)
        form.add("sigma_control", priors["sigma_control"], unit=residual_sd)
        if data.random_effect:
            form.add("effect_sd", priors["effect_sd"], unit=residual_sd / 4)
            form.add_variation()
        between = max(data.intercept_spread(), residual_sd / 4)
        form.add("intercept_sd", priors["intercept_sd"], unit=between)
        if data.random_effect:
            form.add_correlations(priors["correlation"], 2, dims=())
            form.derived["correlation"] = lambda v: 2 * v["correlation_raw"] - 1
        self._gaussian.add_likelihood(form, priors, residual_sd)
        return form

    def explicit(self) -> pm.Model:
        coords = coords_of(self.data.regression, 1)
        return self._gaussian.extend(explicit_model(self.law(), self.priors, coords))

    def complete(self, draws: Values, rng: np.random.Generator) -> Draws:
        data = self.data
        coefficients = np.column_stack([draws[name] for name in data.positions])
        site_effect = coefficients @ data.effect_design().T
        if not (data.random_effect or self.site_noise):
            return {"site_effect": (("site",), site_effect)}
        varying, _, completed = self._gaussian.draw(self._parameters(draws), rng)
        if not data.random_effect:
            return completed | {"site_effect": (("site",), site_effect)}
        return completed | {
            "new_site_effect": ((), rng.normal(draws["effect"], draws["effect_sd"])),
            "site_effect": (("site",), site_effect + varying[:, 0]),
        }

    def site_log_likelihood(self, draws: Values) -> np.ndarray:
        data = self.data
        by_block = self._gaussian.by_site(self._parameters(draws))
        return np.array([np.bincount(data.regression.cells.site, values) for values in by_block])

    @property
    def _gaussian(self) -> Gaussian:
        data = self.data
        return gaussian(data.products, data.n_random, data.regression, self.priors)

    def _parameters(self, draws: Values) -> np.ndarray:
        rest = "sigma_control", "effect_sd", "intercept_sd", "correlation"
        own = [draws[x] for x in (*self.data.positions, *rest) if x in draws]
        return np.column_stack(own + noise_parameters(draws))


def four_estimands(regression: SiteRegression, draws: Values, rng: np.random.Generator) -> Draws:
    sizes, estimands = regression.products.n, {}
    if "site_effect" in draws:
        estimands["fp_person"] = np.average(draws["site_effect"], axis=1, weights=sizes)
        estimands["fp_site"] = draws["site_effect"].mean(axis=1)
    estimands |= dict.fromkeys(("sp_person", "sp_site"), draws["effect"])
    if (
        draws.get("moderator_effect", np.empty(0)).shape[1:]
        == regression.moderators.values.shape[1:]
    ):
        # The population's mix of moderators is known only from these sites: Rubin's (1981)
        # Bayesian bootstrap.
        shift = draws["moderator_effect"] @ regression.moderators.values.T
        mix = rng.standard_exponential(shift.shape)
        for name, weights in (("sp_person", mix * sizes), ("sp_site", mix)):
            estimands[name] = draws["effect"] + np.average(shift, axis=1, weights=weights)
    return {name: ((), values) for name, values in estimands.items() if name not in draws}
