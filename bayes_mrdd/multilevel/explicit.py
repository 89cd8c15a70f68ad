"""Every model of the multisite regression, row by row."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bayes_mrdd.data.rows import Rows
from bayes_mrdd.multilevel.dims import DIMS
from bayes_mrdd.multilevel.laws import LinearRows, linked
from bayes_mrdd.multilevel.site_noise import LINK, standardised
from bayes_mrdd.sampling.explicit import (
    add_computed,
    add_predictors,
    add_priors,
    correlate,
    flat_intercepts,
    weighted,
)
from bayes_mrdd.sampling.laws import Draw, Draws, Values, vector
from bayes_mrdd.sampling.lazy import pm, pt
from bayes_mrdd.sampling.priors import Priors, pair_labels
from bayes_mrdd.sampling.variables import partial_correlations, with_coords

# Each row's site, block and assignment, and the score's terms.
Inputs = tuple[
    "pt.TensorVariable", "pt.TensorVariable", "pt.TensorVariable", list["pt.TensorVariable"]
]


def explicit_model(law: LinearRows, priors: Priors, coords: Mapping[str, Any]) -> pm.Model:
    """`priors` say which coefficients vary, and `law` what the intercepts and errors are."""
    model, inputs = model_with_data(law, priors, coords)
    with model:
        mean, (observed,) = linear_predictor(law, priors, inputs), law.observed.values()
        if law.family == "bernoulli":
            pm.Bernoulli("outcome", logit_p=mean, observed=observed, dims="row")
            return model
        sigma = residual_sd(inputs)
        if law.family == "student_t":
            pm.StudentT("outcome", model["nu"], mu=mean, sigma=sigma, observed=observed, dims="row")
        else:
            pm.Normal("outcome", mean, sigma, observed=observed, dims="row")
    return model


def model_with_data(
    law: LinearRows, priors: Priors, coords: Mapping[str, Any]
) -> tuple[pm.Model, Inputs]:
    rows = law.rows
    varying: tuple[str, ...] = ()
    if linked("effect_sd", law.family) in priors:
        varying = ("effect", *coords["random_term"], *["intercept"] * ("intercept_sd" in priors))
    more = {"row": range(len(rows.x)), "block": rows.blocks.labels if rows.nested else ()}
    with with_coords(**{**coords, **more, "pair": pair_labels(varying)}) as model:
        site, assigned, terms = add_predictors(rows)
        block = pm.Data("row_block", rows.blocks.codes, dims="row") if rows.nested else site
    return model, (site, block, assigned, terms)


def linear_predictor(law: LinearRows, priors: Priors, inputs: Inputs) -> pt.TensorVariable:
    """Add the variables to the model in context, which may be a part of the one with the data."""
    model, rows, name = pm.modelcontext(None), law.rows, partial(linked, family=law.family)
    (site, block, assigned, terms), data = inputs, model.root
    add_priors(priors, lambda variable: DIMS.get(variable, ()))

    n_slopes = len(model.coords.get("random_term", ()))
    normals = [pm.Normal("site_effect_raw", dims="site")] if name("effect_sd") in priors else []
    if n_slopes:
        raw = pm.Normal("site_slope_raw", dims=("random_term", "site"))
        normals += [raw[a] for a in range(n_slopes)]
    partials = None
    if (n_varying := len(normals) + ("intercept_sd" in priors)) > 1:
        partials = partial_correlations(priors["correlation"], n_varying, constant=True)
    departures, noise = correlate(normals, partials), None
    if "log_noise_sd" in priors:
        logs = model["log_noise_sd"] * pm.Normal("site_noise_raw", dims="site")
        noise = pm.Deterministic("site_noise", pt.exp(logs), dims="site")
    if LINK in priors:
        rho = pm.Deterministic(LINK, partial_correlations(priors[LINK], 2, LINK, (), constant=True))
        with_noise = rho * standardised(noise, model["log_noise_sd"])
        departures[0] = with_noise + pt.sqrt(1 - rho**2) * departures[0]

    effect = model[name("effect")] + pt.zeros(len(rows.sites.labels))
    if rows.moderators.names:
        effect += weighted(data["moderators"], model[name("moderator_effect")])
    if normals:
        effect += model[name("effect_sd")] * departures[0]
    if rows.has_sites:
        effect = pm.Deterministic(name("site_effect"), effect, dims="site")
    if n_slopes:
        own = model["slope_sd"][:, None] * pt.stack(departures[1:])
        own += model["slope"][:n_slopes, None]
        pm.Deterministic("site_slope", own, dims=("random_term", "site"))
    centre = rows.covariates.values.mean(axis=0)
    slopes: Any = model["slope"] if "slope" in priors else None
    slopes = pt.concatenate([slopes, model["bend"]]) if "bend" in priors else slopes

    def line(site: Any, assigned: Any, terms: Any, centred: Any) -> pt.TensorVariable:
        total = effect[site] * assigned
        for a, term in enumerate(terms):
            total += (model["site_slope"][a][site] if a < n_slopes else slopes[a]) * term
        return total + weighted(centred, model["covariate_slope"]) if len(centre) else total

    level = _random_levels(law, normals, partials) if law.means else _flat_levels(rows, line)
    centred = data["covariates"] - centre if len(centre) else None
    mean = level[block] + line(site, assigned, terms, centred)
    if rows.shocks:
        shock = model[name("cluster_sd")] * pm.Normal("cluster_raw", dims="cluster")
        if noise is not None:
            cluster_site = np.empty(len(rows.shocks.labels), dtype=int)
            cluster_site[rows.shocks.codes] = rows.sites.codes
            shock *= noise[cluster_site]
        mean += pm.Deterministic("cluster_shock", shock, dims="cluster")[data["row_cluster"]]
    return mean


def residual_sd(inputs: Inputs) -> pt.TensorVariable:
    model, (site, _, assigned, _) = pm.modelcontext(None), inputs
    if "sigma" in model.named_vars:
        return model["sigma"]
    sigma = pt.where(assigned > 0, model["sigma_treated"], model["sigma_control"])
    return sigma * model["site_noise"][site] if "site_noise" in model.named_vars else sigma


def add_effects_on_the_mean(
    rows: Rows, effects: Callable[[Values, np.random.Generator], Draws]
) -> None:
    """Add the summary's quantities to a model whose effects are on the scale of a link."""

    def of_one_draw(draw: Draw) -> Draw:
        draws = {name: np.asarray(x)[None] for name, x in draw.items()}
        # A deterministic variable has no random numbers of its own, so the draw seeds them.
        rng = np.random.default_rng(zlib.crc32(vector(draw, *draw).tobytes()))
        return {name: x[0] for name, (_, x) in effects(draws, rng).items()}

    dims: dict[str, tuple[str, ...]] = {"effect": ()}
    dims |= {"effect_sd": (), "site_effect": ("site",)} if rows.has_sites else {}
    dims |= {"moderator_effect": ("moderator",)} if rows.moderators.names else {}
    dims |= {"cluster_sd": ()} if rows.shocks else {}
    add_computed(of_one_draw, **dims)


def _random_levels(
    law: LinearRows, normals: list[pt.TensorVariable], partials: Any
) -> pt.TensorVariable:
    assert law.means
    model, rows, dim = pm.modelcontext(None), law.rows, "block" if law.rows.nested else "site"
    if len(rows.blocks.labels) == 1:
        return law.means.at(model)
    raw = pm.Normal("intercept_raw", dims=dim)
    departure = correlate([*(z[rows.block_site] for z in normals), raw], partials)[-1]
    level = law.means.at(model) + model["intercept_sd"] * departure
    return pm.Deterministic(f"{dim}_intercept", level, dims=dim)


def _flat_levels(rows: Rows, line: Callable[..., pt.TensorVariable]) -> pt.TensorVariable:
    """Unlike the intercept, the mean outcome is nearly independent of the rest."""
    dim, several = "block" if rows.nested else "site", len(rows.blocks.labels) > 1
    prefix, centre = f"{dim}_" if several else "", rows.covariates.values.mean(axis=0)
    level = flat_intercepts(f"{prefix}level", rows.outcome, rows.blocks.codes, dim)
    ends = np.cumsum([1, len(rows.terms.names) + len(rows.terms.bends), len(centre)])
    assigned, terms, covariates, _ = np.split(rows.block_means(rows.columns), ends, axis=1)
    level -= line(rows.block_site, assigned[:, 0], terms.T, covariates)
    at_zero = weighted(centre, pm.modelcontext(None)["covariate_slope"]) if len(centre) else 0
    intercept = (level if several else level[0]) - at_zero
    pm.Deterministic(f"{prefix}intercept", intercept, dims=dim if several else None)
    return level
