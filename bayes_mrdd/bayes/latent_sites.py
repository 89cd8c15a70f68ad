"""The sites' parameters in the latent RD model, in coordinates that NUTS finds easy.

Centred site parameters mix badly in small sites, and non-centred ones in large. Here each is
its approximate conditional mean plus its approximate conditional SD times a free variable. The
prior and the Jacobian are exact, so a poor approximation costs speed and nothing else.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_mrdd.bayes.variables import shared
from bayes_mrdd.latent.pilot import Pilot
from bayes_mrdd.latent.rows import LatentRows

Variables = Mapping[str, TensorVariable]


def add_sites(v: Variables, rows: LatentRows, pilot: Pilot) -> list[TensorVariable]:
    """Add each site's ability, mean untreated outcome and mean effect to the model in context."""
    scale, shift = _pilot_to_model(v, pilot)
    measure, precision = pilot.site_measures(rows.sites.codes)
    sd, precision = v["site_ability_sd"], shared("site_precision", precision)
    measure = scale * shared("site_measure", measure) + shift
    theta = sd * _standard_normal("ability", sd * precision * measure, sd**2 * precision)

    intercept = v["intercept"] + v["between_slope"] * theta
    effect = v["ate"] + v["effect_between_slope"] * theta
    gaps, weights = [], []
    for arm in (0, 1):
        means = _arm_means(rows, pilot, arm)
        slope = v["within_slope"] + v.get("effect_within_slope", 0) if arm else v["within_slope"]
        delta = scale * means["weighted_measure"] + means["reliability"] * (shift - theta)
        gap = means["outcome"] - intercept - arm * effect - slope * delta
        if "covariate_slope" in v:
            gap -= (means["covariates"] * v["covariate_slope"]).sum(axis=1)
        if "score_effect" in v:
            gap -= means["score"] * v["score_effect"]
        gaps.append(gap)
        weights.append(means["n"] / (v["sigma"] ** 2 + slope**2 * (1 - means["reliability"])))

    # Each arm's gap measures u0 + arm u1, where u0 and u1 load on two standard normals.
    loadings, own = [v["intercept_sd"]] * 2, 0
    first_weights = weights
    if not rows.hierarchical:
        along = v["residual_effect_sd"] * v["correlation"]
        own = v["residual_effect_sd"] * pt.sqrt(1 - v["correlation"] ** 2)
        loadings = [loadings[0], loadings[1] + along]
        first_weights = [weights[0], weights[1] / (1 + own**2 * weights[1])]
    pulls = [loading * weight for loading, weight in zip(loadings, first_weights, strict=True)]
    first = _standard_normal(
        "intercept",
        pulls[0] * gaps[0] + pulls[1] * gaps[1],
        pulls[0] * loadings[0] + pulls[1] * loadings[1],
    )
    intercept += v["intercept_sd"] * first
    if not rows.hierarchical:
        pull = own * weights[1]
        second = _standard_normal("effect", pull * (gaps[1] - loadings[1] * first), pull * own)
        effect += along * first + own * second
    named = {"site_ability": theta, "site_intercept": intercept, "site_effect": effect}
    return [pm.Deterministic(name, value, dims="site") for name, value in named.items()]


def _standard_normal(
    name: str, score: TensorVariable, information: TensorVariable
) -> TensorVariable:
    """A N(0, 1) variable a site, whose log likelihood is near ``score x - information x^2 / 2``."""
    variance = 1 / (1 + information)
    value = variance * score + pt.sqrt(variance) * pm.Flat(f"site_{name}_raw", dims="site")
    pm.Potential(f"site_{name}_prior", 0.5 * (pt.log(variance / (2 * np.pi)) - value**2).sum())
    return value


def _pilot_to_model(v: Variables, pilot: Pilot) -> tuple[TensorVariable, TensorVariable]:
    """The line that takes the pilot's abilities to those that give the same logits now."""
    rough = pilot.parameters
    a, d = (
        shared("pilot_discrimination", rough.discrimination),
        shared("pilot_easiness", rough.easiness),
    )
    weight = shared("item_weight", np.cosh(rough.easiness / 3) ** -2) * v["discrimination"]
    total = (weight * v["discrimination"]).sum()
    return (weight * a).sum() / total, (weight * (d - v["easiness"])).sum() / total


def _arm_means(rows: LatentRows, pilot: Pilot, arm: int) -> dict[str, TensorVariable]:
    """Each site's count and means over the people in one arm who have an outcome."""
    used = rows.has_outcome & (rows.treated == arm)
    site, n_sites = rows.sites.codes[used], len(rows.sizes)
    n = np.bincount(site, minlength=n_sites)
    columns = {
        "outcome": rows.outcome,
        "reliability": pilot.reliability,
        "weighted_measure": pilot.reliability * pilot.measure,
        "score": rows.score - rows.score.mean(),
        "covariates": rows.covariates.values,
    }
    means = {"n": shared(f"arm_{arm}_n", n)}
    for name, column in columns.items():
        totals = np.zeros((n_sites, *column.shape[1:]))
        np.add.at(totals, site, column[used])
        means[name] = shared(f"arm_{arm}_{name}", (totals.T / np.maximum(n, 1)).T)
    return means
