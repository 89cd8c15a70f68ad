"""The Bayesian models of a Bernoulli or Student-t outcome, or of amounts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_mrdd.multilevel import family_kernel
from bayes_mrdd.multilevel.dims import DIMS, coords_of, those_with_entries
from bayes_mrdd.multilevel.explicit import add_effects_on_the_mean, explicit_model
from bayes_mrdd.multilevel.family_data import FamilyRegression
from bayes_mrdd.multilevel.laws import InterceptMeans, LinearRows, linked
from bayes_mrdd.multilevel.outcome_units import Part, effects_on_the_mean
from bayes_mrdd.sampling.coordinates import Start
from bayes_mrdd.sampling.form import Form, Variable
from bayes_mrdd.sampling.laws import Draws, Values, values_of
from bayes_mrdd.sampling.lazy import pm
from bayes_mrdd.sampling.matrices import plain_correlations
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.priors import (
    LKJ,
    POSITIVE,
    STANDARD,
    Prior,
    Priors,
    bend,
    location,
    noise,
    pair_labels,
    slope_spread,
    spread,
)

_LOG_SPREAD = Prior("HalfNormal", {"sigma": 0.5}, POSITIVE)


@dataclass(frozen=True)
class Family(Model):
    data: FamilyRegression

    def default_priors(self) -> Priors:
        """The Gaussian model's, in the kernel's order. On a link's scale, SDs are fixed."""
        data, regression = self.data, self.data.regression
        outcome_sd, residual_sd = regression.products.total_sd()[-1], regression.least_squares()[1]
        if data.family != "student_t":
            outcome_sd, residual_sd = 1.0, 1.0 + data.binary
        # A mean amount grows with the exponential of a variance, so long tails would rule it.
        between = (lambda _: _LOG_SPREAD) if data.family == "amount" else spread
        priors = {
            self._name("effect"): location(outcome_sd),
            "slope": location(outcome_sd),
            "bend": bend(data.bend_sd),
            "covariate_slope": location(
                outcome_sd / data.rows.covariates.values.std(axis=0, ddof=1)
            ),
            self._name("moderator_effect"): location(
                outcome_sd / regression.moderators.values.std(axis=0)
            ),
            "intercept": location(outcome_sd),
            "intercept_slope": location(outcome_sd / 2.5),
            self._name("effect_sd"): between(0.5 * residual_sd),
            "slope_sd": slope_spread(residual_sd),
            "intercept_sd": between(outcome_sd),
            "correlation": LKJ,
        }
        if not data.n_random:
            del priors[self._name("effect_sd")], priors["correlation"]
        if len(data.rows.blocks.labels) == 1:
            del priors["intercept_sd"]
        if not data.binary:
            shape, rate = ("nu", 0.1) if data.family == "student_t" else ("tail_lightness", 2.0)
            priors[shape] = Prior("Gamma", {"alpha": 2.0, "beta": rate}, POSITIVE)
            priors |= dict.fromkeys(regression.sigmas, noise(residual_sd))
        if data.rows.shocks:
            priors[self._name("cluster_sd")] = between(0.5 * residual_sd)
        return those_with_entries(priors, self.coords)

    def law(self) -> LinearRows:
        constant, predictors = np.split(self.data.block_design, [1], axis=1)
        means = InterceptMeans(
            self.data.origin, {"intercept": constant, "intercept_slope": predictors}
        )
        return LinearRows(self.data.rows, self.outcome, means, self.data.family)

    def form(self) -> Form:
        form = Form(**self.coords)
        self.add_shared(form)
        self.add_local(form)
        form.set_likelihood(family_kernel.log_likelihood, **self.data.arrange())
        return form

    def add_shared(self, form: Form, prefix: str = "") -> None:
        """Add the variables that have priors."""
        starts = self._starts()
        for name, prior in self.priors.items():
            if name == "correlation":
                form.add_correlations(prior, self.data.n_random + 1, prefix + name)
            elif name == "nu":
                # Its posterior has a long right tail, so the sampler does best on the log scale.
                form.variables[prefix + name] = Variable(prior, (), Start(np.log(10.0)))
            else:
                centre, unit = starts[name]
                form.add(prefix + name, prior, centre=centre, unit=unit, dims=DIMS.get(name, ()))

    def add_local(self, form: Form, prefix: str = "") -> None:
        if self.data.n_random:
            form.add(f"{prefix}site_raw", STANDARD, unit=1.0, dims=("random", "site"))
        if "intercept_sd" in self.priors:
            form.add(f"{prefix}intercept_raw", STANDARD, unit=1.0, dims=(self._block_dim,))
        if shocks := self.data.rows.shocks:
            form.coords["cluster"] = list(shocks.labels)
            form.add(f"{prefix}cluster_raw", STANDARD, unit=1.0, dims=("cluster",))

    def explicit(self) -> pm.Model:
        with explicit_model(self.law(), self.priors, self.coords) as model:
            if self.data.binary:
                add_effects_on_the_mean(self.data.rows, self._in_probability)
        return model

    def complete(self, draws: Values, rng: np.random.Generator) -> Draws:
        completed = self.site_coefficients(draws)
        if self.data.n_random:
            effect, sd = draws[self._name("effect")], draws[self._name("effect_sd")]
            completed["share_negative"] = ((), special.ndtr(-effect / sd))
            completed["new_site_effect"] = ((), rng.normal(effect, sd))
            completed["effect_var"] = ((), sd**2)
        if self.data.binary:
            completed |= self._in_probability({**draws, **values_of(completed)}, rng)
        return completed

    def part(self, draws: Values) -> Part:
        """`draws` include the sites' coefficients."""
        data, q, zero = self.data, self.data.n_random, np.zeros(len(draws["intercept"]))

        def matrix(name: str) -> np.ndarray:
            return draws.get(self._name(name), np.empty((len(zero), 0)))

        kappa = np.column_stack([draws["intercept"], matrix("intercept_slope")])
        levels = data.origin + kappa @ data.block_design.T
        shifts = matrix("moderator_effect") @ data.rows.moderators.values.T
        effects = draws[self._name("effect")][:, None] + shifts
        # The effect's correlation with the intercept comes first among the intercept's.
        link = 2 * draws["correlation_raw"][:, q * (q - 1) // 2] - 1 if q else zero
        effect_sd, spread, cluster_sd = (
            draws.get(self._name(name), zero)
            for name in ("effect_sd", "intercept_sd", "cluster_sd")
        )
        actual = (
            draws.get(f"{self._block_dim}_intercept", levels),
            draws.get(self._name("site_effect"), effects),
        )
        sds = np.column_stack([effect_sd, spread * link, spread * np.sqrt(1 - link**2)])
        return Part((levels, effects), actual, sds, matrix("covariate_slope"), cluster_sd)

    def _in_probability(self, draws: Values, rng: np.random.Generator) -> Draws:
        return effects_on_the_mean(self.data.rows, self.part(draws), None, rng)

    def site_coefficients(self, draws: Values) -> Draws:
        """Those that the standardised variables stand for."""
        data, q, regression = self.data, self.data.n_random, self.data.regression
        parameters, arrays = self._parameters(draws), data.arrange().values()
        each = (np.concatenate(parts, axis=None) for parts in zip(*parameters, strict=True))
        found = [family_kernel.evaluate(row, *arrays)[2:] for row in each]
        u, alpha, shocks = map(np.array, zip(*found, strict=True))
        varying, intercepts = u[:, :, 0], alpha + data.origin
        coefficients = parameters[0][:, : regression.n_coefficients]
        expected = coefficients @ regression.effect_design().T
        completed: Draws = {"cluster_shock": (("cluster",), shocks)} if data.rows.shocks else {}
        if data.rows.has_sites:
            completed[self._name("site_effect")] = ("site",), expected + varying[:, :1].sum(axis=1)
        if "intercept_sd" in draws:
            completed[f"{self._block_dim}_intercept"] = (self._block_dim,), intercepts
        if q > 1:
            slopes = varying[:, 1:] + coefficients[:, 1:q, None]
            completed["site_slope"] = (("random_term", "site"), slopes)
        if q:
            matrices = plain_correlations(2 * draws["correlation_raw"] - 1, q + 1)
            completed["correlation"] = (("pair",), matrices[:, *np.tril_indices(q + 1, -1)])
        return completed

    def site_log_likelihood(self, draws: Values) -> np.ndarray:
        """Given the site's standardised variables, which its rows barely move from their prior."""
        rows, (shared, site_raw, block_raw, cluster_raw) = self.data.rows, self._parameters(draws)
        x, table, products, means, blocks, design, clusters = self.data.arrange().values()
        by_site = []
        for j in range(len(products)):
            renumbered = table[theirs := rows.sites.codes == j]
            own, renumbered[:, 2] = np.unique(renumbered[:, 2].astype(int), return_inverse=True)
            inside, renumbered[:, 3] = np.unique(renumbered[:, 3].astype(int), return_inverse=True)
            inside = inside[: len(clusters)]
            of_blocks = means[own], blocks[own] * [1, 0], design[own]
            arrays = x[theirs], renumbered, products[[j]], *of_blocks, clusters[inside]
            parts = [shared, site_raw[..., j], block_raw[:, own], cluster_raw[:, inside]]
            parameters = np.ascontiguousarray(np.hstack(parts))
            by_site.append([family_kernel.evaluate(row, *arrays)[0] for row in parameters])
        return np.transpose(by_site)

    @property
    def _block_dim(self) -> str:
        return "block" if self.data.rows.nested else "site"

    def _parameters(self, draws: Values) -> tuple[np.ndarray, ...]:
        """The kernel's parameters in parts: the shared ones, the sites', blocks' and clusters'."""
        shared = [
            2 * draws["correlation_raw"] - 1 if name == "correlation" else draws[name]
            for name in self.priors
        ]
        none = np.empty((len(draws["intercept"]), 0, len(self.data.regression.sites)))
        others = (draws.get(name, none[..., 0]) for name in ("intercept_raw", "cluster_raw"))
        return np.column_stack(shared), draws.get("site_raw", none), *others

    def _starts(self) -> dict[str, tuple[Any, Any]]:
        data, rough, regression = self.data, self.data.approximation, self.data.regression
        unit = rough.scale / 4 / data.rows.columns.std(axis=0)
        unit[regression.places["bend"]] = data.bend_sd / 4
        places = {self._name(name): at for name, at in regression.places.items()}
        between = max(rough.intercepts.std(), rough.scale / 4)
        return {name: (rough.coefficients[at], unit[at]) for name, at in places.items()} | {
            "intercept": (rough.intercepts.mean(), between / 2),
            "intercept_slope": (0, between / 2),
            "intercept_sd": (0, between),
            "nu": (0, 10.0),
            "tail_lightness": (0, 0.6),
            self._name("cluster_sd"): (0, max(data.cluster_sd, rough.scale / 4)),
            **dict.fromkeys((self._name("effect_sd"), "slope_sd"), (0, rough.scale / 4)),
            **dict.fromkeys(regression.sigmas, (0, rough.scale)),
        }

    def _name(self, quantity: str) -> str:
        return linked(quantity, self.data.family)

    @property
    def coords(self) -> dict[str, Any]:
        data = self.data
        random = ("effect", *data.regression.slopes)[: data.n_random]
        return coords_of(data.regression, data.n_random) | {
            "intercept_predictor": data.predictors.names,
            "block": data.rows.blocks.labels if data.rows.nested else (),
            "random": random,
            "pair": pair_labels((*random, "intercept")),
        }
