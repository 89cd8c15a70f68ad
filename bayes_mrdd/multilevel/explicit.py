"""Every model of the multisite regression, row by row."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bayes_mrdd.data.rows import Rows
from bayes_mrdd.data.terms import RANDOM_SLOPES
from bayes_mrdd.multilevel.observations import LinearRows
from bayes_mrdd.multilevel.priors import dims_of, linked
from bayes_mrdd.multilevel.site_noise import LINK, standardised
from bayes_mrdd.sampling import explicit
from bayes_mrdd.sampling.draws import Draw, Draws, Values, vector
from bayes_mrdd.sampling.explicit import Inputs, correlate, weighted
from bayes_mrdd.sampling.lazy import pm, pt
from bayes_mrdd.sampling.priors import Priors, pair_labels
from bayes_mrdd.sampling.variables import partial_correlations, with_coords


def explicit_model(observations: LinearRows, priors: Priors, coords: Mapping[str, Any]) -> pm.Model:
    """`priors` say which coefficients vary, and `observations` give the intercepts and errors."""
    model, inputs = model_with_data(observations, priors, coords)
    with model:
        mean = linear_predictor(observations, priors, inputs)
        (observed,) = observations.observed.values()
        if observations.family == "bernoulli":
            pm.Bernoulli("outcome", logit_p=mean, observed=observed, dims="row")
            return model
        sigma = residual_sd(inputs) * explicit.relative_noise(observations.rows)
        if observations.family == "student_t":
            pm.StudentT("outcome", model["nu"], mu=mean, sigma=sigma, observed=observed, dims="row")
        else:
            explicit.normal_rows("outcome", mean, sigma, observed, observations.rows)
    return model


def model_with_data(
    observations: LinearRows, priors: Priors, coords: Mapping[str, Any]
) -> tuple[pm.Model, Inputs]:
    rows = observations.rows
    varying: tuple[str, ...] = ()
    if linked("effect_sd", observations.family) in priors:
        varying = *(rows.arm_names or ["effect"]), *coords["random_term"]
        varying += ("intercept",) if "intercept_sd" in priors else ()
    more = {"row": range(len(rows.x)), "block": rows.blocks.labels if rows.nested else ()}
    with with_coords(**{**coords, **more, "pair": pair_labels(varying)}) as model:
        return model, explicit.add_predictors(rows)


def linear_predictor(observations: LinearRows, priors: Priors, inputs: Inputs) -> pt.TensorVariable:
    """Add the variables to the model in context, which may be a part of the one with the data."""
    model = pm.modelcontext(None)
    rows = observations.rows
    name = partial(linked, family=observations.family)
    data = model.root
    explicit.add_priors(priors, dims_of(rows.terms, observations.family))

    n_slopes = len(model.coords.get("random_term", ()))
    by_arm, n_arms, normals = ("arm",) if rows.arms else (), rows.assignment.shape[1], []
    if name("effect_sd") in priors:
        raw = pm.Normal("site_effect_raw", dims=(*by_arm, "site"))
        normals = [raw[a] for a in range(n_arms)] if rows.arms else [raw]
    if (flexible := observations.flexible) and not rows.arms:
        normals = [flexible.in_pymc(normals[0])]
    if n_slopes:
        raw = pm.Normal("site_slope_raw", dims=("random_term", "site"))
        normals += [raw[a] for a in range(n_slopes)]
    partials = None
    if (n_varying := len(normals) + ("intercept_sd" in priors)) > 1:
        partials = partial_correlations(priors["correlation"], n_varying, constant=True)
    departures, noise = correlate(normals, partials), None
    if flexible and rows.arms:
        shaped = flexible.in_pymc(pt.stack(departures))
        departures = [shaped[a] for a in range(n_arms)]
    if "log_noise_sd" in priors:
        logs = model["log_noise_sd"] * pm.Normal("site_noise_raw", dims="site")
        noise = pm.Deterministic("site_noise", pt.exp(logs), dims="site")
    if LINK in priors:
        rho = pm.Deterministic(LINK, partial_correlations(priors[LINK], 2, LINK, (), constant=True))
        with_noise = rho * standardised(noise, model["log_noise_sd"])
        departures[0] = with_noise + pt.sqrt(1 - rho**2) * departures[0]

    effect = _site_effects(observations, departures[:n_arms] if normals else [])
    if rows.has_sites:
        effect = pm.Deterministic(name("site_effect"), effect, dims=(*by_arm, "site"))
    if n_slopes:
        slopes = model["slope_sd"][:, None] * pt.stack(departures[n_arms:])
        means = pt.concatenate([model[x] for x in RANDOM_SLOPES if x in rows.terms])
        pm.Deterministic(
            "site_slope", slopes + means[:n_slopes, None], dims=("random_term", "site")
        )
    centres = {x.name: rows.matrix([x]).mean(axis=0) for x in rows.terms.only("covariate")}

    def line(at: Inputs) -> pt.TensorVariable:
        """With the covariates centred."""
        own = effect.T[at.site]
        total = weighted(at.assigned, own) if rows.arms else own * at.assigned
        for a, column in enumerate(at.slopes):
            total += model["slope"][a] * column
        for a, column in enumerate(at.varying(len(rows.terms.columns("interaction")))[:n_slopes]):
            total += slopes[a][at.site] * column
        for term, values in at.pooled.items():
            total += weighted(values - centres.get(term, 0), model[name(term)])
        return total

    if observations.means:
        level = _random_levels(observations, normals, partials)
    else:
        level = _flat_levels(rows, line, sum(weighted(x, model[k]) for k, x in centres.items()))
    mean = level[inputs.block] + line(inputs)
    if rows.trend.site_spline:
        columns = pm.Data("site_bends", observations.site_bends, dims=("row", "site_basis"))
        curves = explicit.site_curves("site_bend", columns, inputs.site)
        if observations.family == "gaussian":
            sigmas = [model[name] for name in priors if name.startswith("sigma")]
            curves *= sum(sigmas) / len(sigmas) * (1 if noise is None else noise[inputs.site])
        mean += curves
    if rows.random_clusters:
        own = model[name("cluster_sd")] * pm.Normal("cluster_raw", dims="cluster")
        if noise is not None:
            own *= noise[rows.random_clusters.parents(rows.sites)]
        mean += pm.Deterministic("cluster_shock", own, dims="cluster")[data["row_cluster"]]
    return mean


def _site_effects(
    observations: LinearRows, departures: list[pt.TensorVariable]
) -> pt.TensorVariable:
    """As (arms, sites) if there are several arms. The `departures` are standard, or none."""
    model, rows = pm.modelcontext(None), observations.rows
    n_arms = rows.assignment.shape[1]

    def by_arm(quantity: str, entries: int = 1) -> pt.TensorVariable:
        return model[linked(quantity, observations.family)].reshape((entries, n_arms)).T

    effect = by_arm("effect") + pt.zeros((n_arms, len(rows.sites.labels)))
    if rows.moderators.names:
        slopes = by_arm("moderator_effect", len(rows.moderators.names))
        effect += weighted(model.root["moderators"], slopes[:, None])
    if departures:
        effect += by_arm("effect_sd") * pt.stack(departures)
    return effect if rows.arms else effect[0]


def residual_sd(inputs: Inputs) -> pt.TensorVariable:
    model, site, assigned = pm.modelcontext(None), inputs.site, inputs.assigned
    if "sigma" in model.named_vars:
        return model["sigma"]
    treated = assigned.sum(axis=1) if assigned.ndim == 2 else assigned
    sigma = pt.where(treated > 0, model["sigma_treated"], model["sigma_control"])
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
    dims |= {"cluster_sd": ()} if rows.random_clusters else {}
    explicit.add_computed(of_one_draw, **dims)


def _random_levels(
    observations: LinearRows, normals: list[pt.TensorVariable], partials: Any
) -> pt.TensorVariable:
    assert observations.means
    model, rows = pm.modelcontext(None), observations.rows
    dim = "block" if rows.nested else "site"
    if len(rows.blocks.labels) == 1:
        return observations.means.at(model)
    raw = pm.Normal("intercept_raw", dims=dim)
    departure = correlate([*(z[rows.block_site] for z in normals), raw], partials)[-1]
    level = observations.means.at(model) + model["intercept_sd"] * departure
    return pm.Deterministic(f"{dim}_intercept", level, dims=dim)


def _flat_levels(
    rows: Rows, line: Callable[[Inputs], pt.TensorVariable], at_zero: Any
) -> pt.TensorVariable:
    """The mean outcome is sampled, since unlike the intercept it is nearly independent of the rest.

    `at_zero` is what centring the covariates adds to the intercept.
    """
    dim, several = "block" if rows.nested else "site", len(rows.blocks.labels) > 1
    prefix = f"{dim}_" if several else ""
    level = explicit.flat_intercepts(f"{prefix}level", rows.outcome, rows.blocks.codes, dim)
    level -= line(explicit.block_means(rows))
    intercept = (level if several else level[0]) - at_zero
    pm.Deterministic(f"{prefix}intercept", intercept, dims=dim if several else None)
    return level
