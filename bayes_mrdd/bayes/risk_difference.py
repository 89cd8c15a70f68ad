"""A Bernoulli model's effects as differences in probability, in an RD at the cutoff."""

from collections.abc import Mapping

import numpy as np

from bayes_mrdd.bayes.posterior import Draws
from bayes_mrdd.data.families import FamilyRegression
from bayes_mrdd.kernels import risk

_MOST_ROWS = 2048
_NO_RULE = np.array([[0.0], [1.0]])


def risk_differences(
    data: FamilyRegression,
    draws: Mapping[str, np.ndarray],
    expected: np.ndarray,
    intercepts: np.ndarray,
    rng: np.random.Generator,
) -> Draws:
    """The summary's rows and each site's effect. `expected` is that effect's mean in logits.

    The population of sites has this study's mix of predictors, with fresh random coefficients.
    Covariates enter by each block's mean, and the spread about it that all blocks share.
    """
    rows, q, n_draws = data.rows, data.n_random, len(expected)
    site, n_sites = rows.block_site, expected.shape[1]
    share = rows.block_sizes / np.bincount(site, rows.block_sizes)[site]
    covariates = rows.covariates - rows.covariates.mean(axis=0)
    means = rows.block_means(covariates)
    departures = rng.permutation(covariates - means[rows.blocks.codes])[:_MOST_ROWS]
    departures -= departures.mean(axis=0)

    nothing = np.empty((n_draws, 0))
    slopes = draws.get("covariate_slope", nothing)
    kappa = np.column_stack([draws["intercept"], draws.get("intercept_slope", nothing)])
    # The effect's correlation with the intercept comes first among the intercept's.
    link = draws["correlation"][:, q * (q - 1) // 2] if q else np.zeros(n_draws)
    spread = draws["intercept_sd"]
    sds = np.column_stack(
        [draws.get("logit_effect_sd", 0 * spread), spread * link, spread * np.sqrt(1 - link**2)]
    )
    design_by_block = data.block_design
    mean, variance, actual, fresh = np.empty((4, n_draws, n_sites))
    for i in range(n_draws):
        table, shift = risk.probability_table(departures @ slopes[i]), means @ slopes[i]
        typical, v = design_by_block @ kappa[i] + shift, rng.normal(size=(n_sites,))
        mean[i], variance[i] = risk.site_moments(
            table, typical, expected[i], site, share, sds[i], risk.normal_rule(sds[i])
        )
        drawn = typical + sds[i, 1] * v[site] + sds[i, 2] * rng.normal(size=len(site))
        for out, logit, effect in (
            (actual, intercepts[i] + shift, draws["site_logit_effect"][i]),
            (fresh, drawn, expected[i] + sds[i, 0] * v),
        ):
            out[i] = risk.site_moments(table, logit, effect, site, share, sds[i], _NO_RULE)[0]

    # As in the linear model, the SD is what a line in the moderators leaves.
    design = np.column_stack([np.ones(n_sites), rows.regression.moderators.values])
    line = np.linalg.lstsq(design, mean.T)[0].T
    effect_var = (variance + (mean - line @ design.T) ** 2).mean(axis=1)
    fresh -= line[:, 1:] @ design[:, 1:].T
    completed: Draws = {
        "effect": ((), line[:, 0]),
        "effect_sd": ((), np.sqrt(effect_var)),
        "effect_var": ((), effect_var),
        "new_site_effect": ((), fresh[np.arange(n_draws), rng.integers(n_sites, size=n_draws)]),
        "site_effect": (("site",), actual),
    }
    if design.shape[1] > 1:
        completed["moderator_effect"] = (("moderator",), line[:, 1:])
    return completed
