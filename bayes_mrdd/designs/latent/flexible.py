"""The Bayesian flexible model of a latent RD: the items alone, and then the outcome given them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayes_mrdd.designs.latent.item_posterior import ItemPosterior
from bayes_mrdd.designs.latent.laws import OutcomesGivenAnswers
from bayes_mrdd.designs.latent.model import Latent, dims_of
from bayes_mrdd.designs.latent.parameters import OF_ITEMS
from bayes_mrdd.designs.latent.priors import latent_priors
from bayes_mrdd.designs.latent.second_stage import SDS, SecondStage
from bayes_mrdd.multilevel.gaussian import Gaussian
from bayes_mrdd.sampling.explicit import add_computed, add_priors, correlate, weighted
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.laws import Draw, Draws, Values, values_of
from bayes_mrdd.sampling.lazy import pm, pt
from bayes_mrdd.sampling.priors import Priors, bend, pair_labels, slope_spread
from bayes_mrdd.sampling.variables import partial_correlations, with_coords


@dataclass(frozen=True)
class Flexible(Latent):
    """`rows` have `score_effect`. `usual` are the two stages under the items' default priors."""

    usual: tuple[ItemPosterior, SecondStage]

    @cached_property
    def stages(self) -> tuple[ItemPosterior, SecondStage]:
        own = self.own_priors if isinstance(self.own_priors, Mapping) else {}
        if not (own := {name: own[name] for name in OF_ITEMS if name in own}):
            return self.usual
        items = ItemPosterior(self.rows, latent_priors(self.rows).replace(own))
        return items, SecondStage(self.usual[1].rows, items.measured)

    def default_priors(self) -> Priors:
        priors, stage = latent_priors(self.rows), self.stages[1]
        more = {"within_slope_sd": slope_spread(stage.sigma)} if len(stage.random) > 1 else {}
        labels = {**priors.labels, "bend": self._coords()["basis"]}
        return Priors({**priors, **more, "bend": bend(stage.sigma)}, labels)

    def law(self) -> OutcomesGivenAnswers:
        return OutcomesGivenAnswers(
            self.stages[1], self.rows, self.outcome, self.family == "bernoulli"
        )

    def form(self) -> Form:
        """The second stage. Nothing in it depends on the draws of the items, which come after."""
        stage, priors = self.stages[1], self.priors
        centre = stage.reml[1].coefficients
        unit = stage.sigma / 4 / np.sqrt(np.mean(stage.columns**2, axis=0)).clip(1e-3)
        unit[stage.places["bend"]] = stage.sigma / 4
        form = Form(**self._coords())
        for name, at in stage.places.items():
            start: Any = {"centre": centre[at], "unit": unit[at], "dims": self._dims(name)}
            if name != "intercept":
                form.add(name, priors[name], **start)
                continue
            prior, start["centre"] = priors[name], centre[at] + stage.origin - self._origin
            if self._origin:
                prior = replace(
                    prior,
                    parameters={
                        **prior.parameters,
                        "mu": prior.parameters["mu"] - self._origin,
                    },
                )
            form.add("centred_intercept", prior, **start)
            form.derived[name] = lambda v: self._origin + v["centred_intercept"]
        form.add("sigma", priors["sigma"], unit=stage.sigma)
        for name in (SDS[x] for x in stage.random):
            form.add(name, priors[name], unit=stage.sigma / 4)
        if len(stage.random) > 1:
            form.add_correlations(priors["correlation"], 3)
            form.derived["correlation"] = lambda v: 2 * v["correlation_raw"][..., 0] - 1
        self._gaussian.add_likelihood(form, priors, stage.sigma)
        return form

    def fast(self) -> pm.Model:
        return self.form().in_pymc()

    def explicit(self) -> pm.Model:
        """The rows are those with an outcome. The items follow from `item_errors` alone."""
        (items, stage), rows = self.stages, self.rows
        coords = self._coords() | {
            "score": (),
            "row": range(len(stage.outcome)),
            "axis": range(items.size),
        }
        with with_coords(**coords) as v:
            add_priors(
                Priors({k: x for k, x in self.priors.items() if k not in OF_ITEMS}), self._dims
            )
            errors = pm.Normal("item_errors", dims="axis")
            data = {name: stage.columns[:, at] for name, at in stage.places.items()}
            assigned = pm.Data("assigned", data["ate"][:, 0], dims="row")
            within = pm.Data("expected_within_site", data["within_slope"][:, 0], dims="row")
            level, effect, slope = self._explicit_lines(v, errors)
            site = pm.Data("row_site", stage.site, dims="row") if rows.has_sites else 0
            slope = slope[site] + assigned * v.named_vars.get("effect_within_slope", 0)
            mean = level[site] + effect[site] * assigned + slope * within
            mean += v["score_effect"] * pm.Data(
                "centred_score", data["score_effect"][:, 0], dims="row"
            )
            for name, values in (("covariate_slope", "covariates"), ("bend", "bends")):
                if name in data:
                    mean += weighted(
                        pm.Data(values, data[name], dims=("row", *self._dims(name))), v[name]
                    )
            scale = v["sigma"] * pm.Data("noise_scale", stage.weights**-0.5, dims="row")
            pm.Normal("outcome", mean, scale, observed=rows.outcome[rows.has_outcome], dims="row")
            computed = {
                x: self._dims(x)
                for x in (*OF_ITEMS, "effect", "effect_sd")
                if rows.has_sites or not x.endswith("_sd")
            }
            add_computed(self._with_items, **computed)
        return v

    def complete(self, draws: Values, rng: np.random.Generator) -> Draws:
        """The items, the sites' own values, and the estimands."""
        (items, stage), n = self.stages, len(draws["ate"])
        errors = rng.standard_normal((n, items.size))
        found: Draws = {name: (self._dims(name), x) for name, x in items.draws(errors).items()}
        if self.rows.has_sites:
            departures = self._gaussian.draw(self._parameters(draws), rng).varying
            ability = stage.measured.site_abilities(
                errors, rng.standard_normal(departures[:, 0].shape)
            )
            own = dict(zip(stage.random, departures.swapaxes(0, 1), strict=True))
            by_draw = {name: x[:, None] for name, x in draws.items()}
            sites = self._site_lines(by_draw, own, ability) | {"site_ability": ability}
            found |= {name: (("site",), x) for name, x in sites.items()}
            found["site_departure"] = ("random_term", "site"), departures
        return found | super().complete({**draws, **values_of(found)}, rng)

    def draw_priors(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        second = super().draw_priors(draws, rng)
        own = {name: self.priors[name] for name in OF_ITEMS if name in self.priors}
        first = Latent(self.rows, own_priors=own).draw_priors(draws, rng)[list(own)]
        return xr.merge(
            [first, second.assign(intercept=second["centred_intercept"] + self._origin)]
        )

    def site_log_likelihood(self, draws: Values) -> np.ndarray:
        stage = self.stages[1]
        constant = np.bincount(stage.site, np.log(stage.weights), len(self.rows.sizes)) / 2
        return self._gaussian.by_site(self._parameters(draws)) + constant

    def _site_lines(self, v: Any, departures: dict[str, Any], ability: Any) -> dict[str, Any]:
        """In MRD, what the answers leave unknown of a site's ability is among its departures."""
        expected = self.stages[1].measured.site_ability
        level = v["intercept"] + v["between_slope"] * expected + departures["intercept"]
        effect = v["ate"] + v["effect_between_slope"] * (
            expected if "ate" in departures else ability
        )
        return {"site_intercept": level, "site_effect": effect + departures.get("ate", 0)}

    def _explicit_lines(self, v: pm.Model, errors: Any) -> list[Any]:
        """Each site's level, effect and slope in ability."""
        stage, measured = self.stages[1], self.stages[1].measured
        if not self.rows.has_sites:
            return [pt.atleast_1d(v[x]) for x in ("intercept", "ate", "within_slope")]
        raw, partials = pm.Normal("site_departure_raw", dims=("random_term", "site")), None
        if len(stage.random) > 1:
            partials = partial_correlations(self.priors["correlation"], 3, constant=True)
            pm.Deterministic("correlation", partials[0])
        normals = correlate([raw[a] for a in range(len(stage.random))], partials)
        own = {x: v[SDS[x]] * z for x, z in zip(stage.random, normals, strict=True)}
        ability = measured.site_ability + weighted(measured.site_errors, errors)
        ability += measured.site_variance**0.5 * pm.Normal("site_ability_raw", dims="site")
        lines = self._site_lines(v, own, pm.Deterministic("site_ability", ability, dims="site"))
        level, effect = (pm.Deterministic(name, x, dims="site") for name, x in lines.items())
        if self.rows.hierarchical:
            # The outcome has no say in abilities, so it sees only their expectations.
            effect = v["ate"] + v["effect_between_slope"] * measured.site_ability
        return [level, effect, v["within_slope"] + own.get("within_slope", 0 * level)]

    def _with_items(self, draw: Draw) -> Draw:
        return self.law().with_estimands({**draw, **self.stages[0].draws(draw["item_errors"])})

    @cached_property
    def _origin(self) -> float:
        """What the kernel's outcome is measured from, if the intercept's prior can shift."""
        prior = self.priors["intercept"]
        shifts = prior.family == "Normal" and "mu" in prior.parameters and not prior.truncated
        return self.stages[1].origin if shifts else 0.0

    @cached_property
    def _gaussian(self) -> Gaussian:
        stage = self.stages[1]
        change = np.eye(stage.columns.shape[1] + 1)
        change[stage.places["intercept"], -1] = stage.origin - self._origin
        return Gaussian(stage.cells.combine(change), len(stage.random))

    def _parameters(self, draws: Values) -> np.ndarray:
        """The kernel's, with one row a draw."""
        stage = self.stages[1]
        names = ["centred_intercept" if x == "intercept" else x for x in stage.places]
        blocks = [draws[x] for x in (*names, "sigma", *(SDS[x] for x in stage.random))]
        return np.column_stack(
            blocks + ([2 * draws["correlation_raw"] - 1] if len(stage.random) > 1 else [])
        )

    def _dims(self, name: str) -> tuple[str, ...]:
        return ("basis",) if name == "bend" else dims_of(name, self.rows)

    def _coords(self) -> dict[str, Any]:
        stage = self.stages[1]
        random = tuple(x.replace("ate", "effect") for x in stage.random)
        at = stage.places["bend"]
        bends = tuple(f"bend {k + 1}" for k in range(at.stop - at.start))
        return super()._coords() | {
            "basis": bends,
            "random_term": random,
            "pair": pair_labels(random),
        }
