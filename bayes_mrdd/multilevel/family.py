"""The Bayesian models of a Bernoulli or Student-t outcome, for a sharp RD or a trial."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from bayes_mrdd.multilevel import family_kernel
from bayes_mrdd.multilevel.dims import DIMS, coords_of, those_with_entries
from bayes_mrdd.multilevel.explicit import explicit_model
from bayes_mrdd.multilevel.family_data import FamilyRegression
from bayes_mrdd.multilevel.laws import InterceptMeans, LinearRows, in_logits
from bayes_mrdd.multilevel.risk import risk_differences
from bayes_mrdd.sampling.coordinates import Start
from bayes_mrdd.sampling.explicit import add_computed
from bayes_mrdd.sampling.laws import Draw, Draws, Values, vector
from bayes_mrdd.sampling.matrices import plain_correlations
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.priors import (
    LKJ,
    POSITIVE,
    STANDARD,
    Prior,
    Priors,
    location,
    noise,
    pair_labels,
    slope_spread,
    spread,
)
from bayes_mrdd.sampling.variables import (
    add_likelihood,
    free_variable,
    partial_correlations,
    with_coords,
)


@dataclass(frozen=True)
class Family(Model):
    data: FamilyRegression

    def default_priors(self) -> Priors:
        """The Gaussian model's, in the kernel's order. In logits, the SDs count as 1 and 2."""
        data, regression = self.data, self.data.regression
        outcome_sd, residual_sd = regression.products.total_sd()[-1], regression.least_squares()[1]
        if data.binary:
            outcome_sd, residual_sd = 1.0, 2.0
        priors = {
            self._name("effect"): location(outcome_sd),
            "slope": location(outcome_sd),
            "covariate_slope": location(
                outcome_sd / data.rows.covariates.values.std(axis=0, ddof=1)
            ),
            self._name("moderator_effect"): location(
                outcome_sd / regression.moderators.values.std(axis=0)
            ),
            "intercept": location(outcome_sd),
            "intercept_slope": location(outcome_sd / 2.5),
            self._name("effect_sd"): spread(0.5 * residual_sd),
            "slope_sd": slope_spread(residual_sd),
            "intercept_sd": spread(outcome_sd),
            "correlation": LKJ,
        }
        if not data.n_random:
            del priors[self._name("effect_sd")], priors["correlation"]
        if len(data.rows.blocks.labels) == 1:
            del priors["intercept_sd"]
        if not data.binary:
            priors["nu"] = Prior("Gamma", {"alpha": 2.0, "beta": 0.1}, POSITIVE)
            priors |= dict.fromkeys(regression.sigmas, noise(residual_sd))
        if data.rows.shocks:
            priors[self._name("cluster_sd")] = spread(0.5 * residual_sd)
        return those_with_entries(priors, self._coords())

    def law(self) -> LinearRows:
        constant, predictors = np.split(self.data.block_design, [1], axis=1)
        means = InterceptMeans(
            self.data.origin, {"intercept": constant, "intercept_slope": predictors}
        )
        return LinearRows(self.data.rows, self.outcome, means, self.family)

    def fast(self) -> pm.Model:
        data, starts = self.data, self._starts()
        with with_coords(**self._coords()) as model:
            for name, prior in self.priors.items():
                if name == "correlation":
                    partial_correlations(prior, data.n_random + 1)
                else:
                    (centre, unit), dims = starts[name], DIMS.get(name, ())
                    free_variable(name, prior, centre=centre, unit=unit, dims=dims)
            if "nu" in self.priors:
                # Its posterior has a long right tail, so the sampler does best on the log scale.
                model["nu"].tag.start = Start(np.log(10.0))
            if data.n_random:
                free_variable("site_raw", STANDARD, unit=1.0, dims=("random", "site"))
            if "intercept_sd" in self.priors:
                free_variable("intercept_raw", STANDARD, unit=1.0, dims=(self._block_dim,))
            if data.rows.shocks:
                model.add_coord("cluster", list(data.rows.shocks.labels))
                free_variable("cluster_raw", STANDARD, unit=1.0, dims=("cluster",))
            add_likelihood(family_kernel.log_likelihood, **data.arrange())
        return model

    def explicit(self) -> pm.Model:
        rows = self.data.rows
        with explicit_model(self.law(), self.priors, self._coords()) as model:
            if self.data.binary:
                dims: dict[str, tuple[str, ...]] = {"effect": ()}
                dims |= {"effect_sd": (), "site_effect": ("site",)} if rows.has_sites else {}
                dims |= {"moderator_effect": ("moderator",)} if rows.moderators.names else {}
                dims |= {"cluster_sd": ()} if rows.shocks else {}
                add_computed(self._in_probability, **dims)
        return model

    def _in_probability(self, draw: Draw) -> Draw:
        """One draw's effects as differences in probability."""
        data, draws = self.data, {name: np.asarray(x)[None] for name, x in draw.items()}
        if data.n_random:
            matrix = plain_correlations(2 * draws["correlation_raw"] - 1, data.n_random + 1)
            draws["correlation"] = matrix[:, *np.tril_indices(data.n_random + 1, -1)]
        shift = data.rows.moderators.values @ vector(draw, "moderator_logit_effect")
        expected = (draw["logit_effect"] + shift)[None]
        intercepts = draws.get(f"{self._block_dim}_intercept", draws["intercept"][:, None])
        found = risk_differences(data, draws, expected, intercepts, np.random.default_rng(0))
        return {name: values[0] for name, (_, values) in found.items()}

    def complete(self, draws: Values, rng: np.random.Generator) -> Draws:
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
            effect, sd = draws[self._name("effect")], draws[self._name("effect_sd")]
            matrices = plain_correlations(2 * draws["correlation_raw"] - 1, q + 1)
            completed["correlation"] = (("pair",), matrices[:, *np.tril_indices(q + 1, -1)])
            completed["share_negative"] = ((), special.ndtr(-effect / sd))
            completed["new_site_effect"] = ((), rng.normal(effect, sd))
            completed["effect_var"] = ((), sd**2)
        if data.binary:
            values = {**draws, **{name: x for name, (_, x) in completed.items()}}
            completed |= risk_differences(data, values, expected, intercepts, rng)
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
        places = {self._name(name): at for name, at in regression.places.items()}
        between = max(rough.intercepts.std(), rough.scale / 4)
        return {name: (rough.coefficients[at], unit[at]) for name, at in places.items()} | {
            "intercept": (rough.intercepts.mean(), between / 2),
            "intercept_slope": (0, between / 2),
            "intercept_sd": (0, between),
            "nu": (0, 10.0),
            self._name("cluster_sd"): (0, max(data.cluster_sd, rough.scale / 4)),
            **dict.fromkeys((self._name("effect_sd"), "slope_sd"), (0, rough.scale / 4)),
            **dict.fromkeys(regression.sigmas, (0, rough.scale)),
        }

    def _name(self, quantity: str) -> str:
        return in_logits(quantity, self.family)

    def _coords(self) -> dict[str, Any]:
        data = self.data
        random = ("effect", *data.regression.slopes)[: data.n_random]
        return coords_of(data.regression, data.n_random) | {
            "intercept_predictor": data.predictors.names,
            "block": data.rows.blocks.labels if data.rows.nested else (),
            "random": random,
            "pair": pair_labels((*random, "intercept")),
        }
