"""The Bayesian FIRC model, with site intercepts and coefficients integrated out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.data.regression import SiteRegression
from bayes_mrdd.multilevel.dims import DIMS, coords_of, those_with_entries
from bayes_mrdd.multilevel.explicit import explicit_model
from bayes_mrdd.multilevel.gaussian import Gaussian, gaussian, noise_parameters
from bayes_mrdd.multilevel.laws import LinearRows
from bayes_mrdd.multilevel.site_noise import LINK
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.laws import Draws, Values
from bayes_mrdd.sampling.lazy import pm
from bayes_mrdd.sampling.matrices import plain_correlations
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.priors import (
    LKJ,
    Prior,
    Priors,
    bend,
    location,
    noise,
    pair_labels,
    slope_spread,
    spread,
)

# With fewer, the sampler does as well without `sampling/chart.py`.
MANY_SITES = 500


@dataclass(frozen=True)
class Firc(Model):
    """Fixed intercepts, with the first `n_random` coefficients, if any, varying between sites."""

    regression: SiteRegression
    n_random: int

    @property
    def notes(self) -> list[str]:
        return self._gaussian.notes

    def default_priors(self) -> Priors:
        """Scaled to the outcome's SD and to the residual SD of the pooled regression."""
        regression, column_sd = self.regression, self.regression.products.total_sd()
        outcome_sd, residual_sd = column_sd[-1], regression.least_squares()[1]
        priors = {
            "effect": location(outcome_sd),
            **({"effect_sd": spread(0.5 * residual_sd)} if self.n_random else {}),
            **({"cluster_sd": spread(0.5 * residual_sd)} if regression.cells.clustered else {}),
            **dict.fromkeys(regression.sigmas, noise(residual_sd)),
            **({"log_noise_sd": spread(0.5)} if self.site_noise else {}),
            **({LINK: Prior("LKJ", {"eta": 0.5})} if self.site_noise and self.n_random else {}),
            "slope": location(outcome_sd),
            "bend": bend(regression.within * residual_sd),
            "slope_sd": slope_spread(residual_sd),
            **({"correlation": LKJ} if self.n_random > 1 else {}),
            "covariate_slope": location(
                outcome_sd / column_sd[regression.places["covariate_slope"]]
            ),
            "moderator_effect": location(outcome_sd / regression.moderators.values.std(axis=0)),
        }
        return those_with_entries(priors, coords_of(regression, self.n_random))

    def law(self) -> LinearRows:
        return LinearRows(self.kept.rows, self.outcome)

    def form(self) -> Form:
        regression, priors = self.regression, self.priors
        pooled, residual_sd = regression.least_squares()
        unit = residual_sd / regression.products.total_sd()[:-1]
        unit[regression.places["bend"]] = residual_sd / 4
        pairs = pair_labels(("effect", *regression.slopes)[: self.n_random])
        form = Form(**coords_of(regression, self.n_random), pair=pairs)
        for name, at in regression.places.items():
            if name in priors:
                dims = DIMS.get(name, ())
                form.add(name, priors[name], centre=pooled[at], unit=unit[at], dims=dims)
        sigma = regression.sigmas[0]
        form.add(sigma, priors[sigma], unit=residual_sd)
        if self.n_random:
            form.add("effect_sd", priors["effect_sd"], unit=residual_sd / 4)
            form.add_variation()
        if self.n_random > 1:
            dims = ("random_term",)
            form.add("slope_sd", priors["slope_sd"], unit=residual_sd / 4, dims=dims)
            form.add_correlations(priors["correlation"], self.n_random)
            if len(regression.sites) >= MANY_SITES:
                form.covariance = "effect_sd", "slope_sd", "correlation_raw"
        self._gaussian.add_likelihood(form, priors, residual_sd)
        return form

    def explicit(self) -> pm.Model:
        coords = coords_of(self.regression, self.n_random)
        return self._gaussian.extend(explicit_model(self.law(), self.priors, coords))

    def complete(self, draws: Values, rng: np.random.Generator) -> Draws:
        """Draw each site's coefficients and intercept from their exact normal conditionals."""
        regression, q = self.regression, self.n_random
        parameters = self._parameters(draws)
        coefficients = parameters[:, : regression.n_coefficients]
        varying, intercepts, completed = self._gaussian.draw(parameters, rng)
        if not q:
            return {"intercept": ((), intercepts[:, 0])} if intercepts.size else {}
        completed |= {"site_intercept": (("site",), intercepts)} if intercepts.size else {}
        varying[:, 0] += coefficients @ regression.effect_design().T
        varying[:, 1:] += coefficients[:, 1:q, None]
        completed["new_site_effect"] = ((), rng.normal(draws["effect"], draws["effect_sd"]))
        completed["site_effect"] = (("site",), varying[:, 0])
        if q > 1:
            completed["site_slope"] = (("random_term", "site"), varying[:, 1:])
            matrices = plain_correlations(2 * draws["correlation_raw"] - 1, q)
            completed["correlation"] = (("pair",), matrices[:, *np.tril_indices(q, -1)])
        return completed

    def site_log_likelihood(self, draws: Values) -> np.ndarray:
        return self._gaussian.by_site(self._parameters(draws))

    def _parameters(self, draws: Values) -> np.ndarray:
        """The kernel's, with one row a draw."""
        sigma = self.regression.sigmas[0]
        blocks = [
            draws[name] for name in (*self.regression.places, sigma, "effect_sd") if name in draws
        ]
        if self.n_random > 1:
            blocks += [draws["slope_sd"], 2 * draws["correlation_raw"] - 1]
        return np.column_stack(blocks + noise_parameters(draws))

    @property
    def _gaussian(self) -> Gaussian:
        return gaussian(self.regression.observed, self.n_random, self.regression, self.priors)
