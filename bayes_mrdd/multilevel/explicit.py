"""Every model of the multisite regression, row by row."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_mrdd.multilevel.dims import DIMS
from bayes_mrdd.multilevel.laws import LinearRows, in_logits
from bayes_mrdd.sampling.explicit import (
    add_predictors,
    add_priors,
    correlate,
    flat_intercepts,
    weighted,
)
from bayes_mrdd.sampling.priors import Priors, pair_labels
from bayes_mrdd.sampling.variables import partial_correlations, with_coords


def explicit_model(law: LinearRows, priors: Priors, coords: Mapping[str, Any]) -> pm.Model:
    """`priors` say which coefficients vary, and `law` what the intercepts and errors are."""
    rows, name = law.rows, partial(in_logits, family=law.family)
    block_dim = "block" if rows.nested else "site"
    random = ("effect", *coords["random_term"]) if name("effect_sd") in priors else ()
    varying = (*random, "intercept") if "intercept_sd" in priors else random
    several = len(rows.blocks.labels) > 1
    more = {"row": range(len(rows.x)), "block": rows.blocks.labels if rows.nested else ()}

    with with_coords(**{**coords, **more, "pair": pair_labels(varying)}) as model:
        site, assigned, terms = add_predictors(rows)
        block = pm.Data("row_block", rows.blocks.codes, dims="row") if rows.nested else site
        add_priors(priors, lambda variable: DIMS.get(variable, ()))

        normals = [pm.Normal("site_effect_raw", dims="site")] if random else []
        if len(random) > 1:
            slopes = pm.Normal("site_slope_raw", dims=("random_term", "site"))
            normals += [slopes[a] for a in range(len(random) - 1)]
        partials = None
        if len(varying) > 1:
            partials = partial_correlations(priors["correlation"], len(varying), constant=True)
        departures = correlate(normals, partials)

        effect = model[name("effect")] + pt.zeros(len(rows.sites.labels))
        if rows.moderators.names:
            effect += weighted(model["moderators"], model[name("moderator_effect")])
        if random:
            effect += model[name("effect_sd")] * departures[0]
        if rows.has_sites:
            effect = pm.Deterministic(name("site_effect"), effect, dims="site")
        if len(random) > 1:
            own = model["slope"][: len(random) - 1, None] + model["slope_sd"][:, None] * pt.stack(
                departures[1:]
            )
            pm.Deterministic("site_slope", own, dims=("random_term", "site"))
        centre = rows.covariates.values.mean(axis=0)

        def line(site: Any, assigned: Any, terms: Any, centred: Any) -> TensorVariable:
            total = effect[site] * assigned
            for a, term in enumerate(terms):
                total += (
                    model["site_slope"][a][site] if a < len(random) - 1 else model["slope"][a]
                ) * term
            return total + weighted(centred, model["covariate_slope"]) if len(centre) else total

        prefix = f"{block_dim}_" if several else ""
        named = f"{prefix}intercept"
        if law.means and not several:
            level = law.means.at(model)
        elif law.means:
            raw = pm.Normal("intercept_raw", dims=block_dim)
            departure = correlate([*(z[rows.block_site] for z in normals), raw], partials)[-1]
            level = law.means.at(model) + model["intercept_sd"] * departure
            level = pm.Deterministic(named, level, dims=block_dim)
        else:
            # Unlike the intercept, the mean outcome is nearly independent of the rest.
            level = flat_intercepts(f"{prefix}level", rows.outcome, rows.blocks.codes, block_dim)
            means, ends = (
                rows.block_means(rows.columns),
                1 + len(terms) + np.array([0, len(centre)]),
            )
            level -= line(
                rows.block_site, means[:, 0], means.T[1 : ends[0]], means[:, slice(*ends)]
            )
            at_zero = weighted(centre, model["covariate_slope"]) if len(centre) else 0
            pm.Deterministic(
                named,
                (level if several else level[0]) - at_zero,
                dims=block_dim if several else None,
            )
        centred = model["covariates"] - centre if len(centre) else None
        mean = level[block] + line(site, assigned, terms, centred)
        if rows.shocks:
            shock = model[name("cluster_sd")] * pm.Normal("cluster_raw", dims="cluster")
            mean += pm.Deterministic("cluster_shock", shock, dims="cluster")[model["row_cluster"]]
        _observe(law, mean)
    return model


def _observe(law: LinearRows, mean: TensorVariable) -> None:
    model, (observed,) = pm.modelcontext(None), law.observed.values()
    if law.family == "bernoulli":
        pm.Bernoulli("outcome", logit_p=mean, observed=observed, dims="row")
        return
    sigma = model.named_vars.get("sigma")
    if sigma is None:
        sigma = pt.where(model["assigned"] > 0, model["sigma_treated"], model["sigma_control"])
    if law.family == "student_t":
        pm.StudentT("outcome", model["nu"], mu=mean, sigma=sigma, observed=observed, dims="row")
    else:
        pm.Normal("outcome", mean, sigma, observed=observed, dims="row")
