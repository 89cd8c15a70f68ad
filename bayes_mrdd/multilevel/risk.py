"""A Bernoulli model's effects as differences in probability, in an RD at the cutoff."""

import math

import numpy as np
from scipy import ndimage, special

from bayes_mrdd.multilevel.family_data import FamilyRegression
from bayes_mrdd.sampling.laws import Draws, Values
from bayes_mrdd.support.compiling import compiled

_LIMIT, _STEP = 20.0, 0.05
_GRID = np.arange(-_LIMIT, _LIMIT + 2 * _STEP, _STEP)
_EXPIT = special.expit(_GRID)
_POINTS = 32
_MOST_ROWS = 2048
_NO_RULE = np.array([[0.0], [1.0]])


def probability_table(offsets: np.ndarray) -> np.ndarray:
    """On a grid of logits, the mean probability of people who depart from it by `offsets`."""
    if not offsets.any():
        return _EXPIT
    groups = np.array_split(np.sort(offsets), min(_POINTS, len(offsets)))
    points, sizes = np.array([(group.mean(), len(group)) for group in groups]).T
    return special.expit(_GRID[:, None] + points) @ sizes / len(offsets)


def over_shocks(table: np.ndarray, sd: float) -> tuple[np.ndarray, np.ndarray]:
    """The table's mean and variance, with a normal shock added to the logit."""
    mean, square = ndimage.gaussian_filter1d([table, table**2], sd / _STEP, mode="nearest")
    # A shock finer than the grid acts through the table's slope.
    fine = (sd * np.gradient(table, _STEP)) ** 2
    return mean, fine if sd < 2 * _STEP else np.maximum(square - mean**2, 0)


def normal_rule(sds: np.ndarray) -> np.ndarray:
    """Even nodes and their weights, as (2, nodes), close enough for `site_moments` at these SDs."""
    steepest = min(max(abs(sds[1]), abs(sds[0] + sds[1]), sds[2], 2.0), 20.0)
    half = math.ceil(3 * steepest)
    nodes = np.linspace(-4.8, 4.8, 2 * half + 1)
    return np.array([nodes, special.softmax(-0.5 * nodes**2)])


@compiled
def _look_up(table: np.ndarray, logit: float) -> float:
    position = (min(max(logit, -_LIMIT), _LIMIT) + _LIMIT) / _STEP
    i = int(position)
    return table[i] + (position - i) * (table[i + 1] - table[i])


@compiled
def site_moments(
    table: np.ndarray,
    logit: np.ndarray,
    effect: np.ndarray,
    site: np.ndarray,
    share: np.ndarray,
    sds: np.ndarray,
    rule: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each site's risk difference.

    Block k has this `share` of its `site`. With standard normals v for the site and t for the
    block, integrated by `rule`, its logit under control is ``logit[k] + sds[1] v + sds[2] t``,
    and treatment adds ``effect[site] + sds[0] v``.
    """
    mean, square = np.zeros(len(effect)), np.zeros(len(effect))
    for a in range(rule.shape[1]):
        given = np.zeros(len(effect))
        for k in range(len(logit)):
            first, second, j = 0.0, 0.0, site[k]
            for b in range(rule.shape[1]):
                control = logit[k] + sds[1] * rule[0, a] + sds[2] * rule[0, b]
                treated = control + effect[j] + sds[0] * rule[0, a]
                difference = _look_up(table, treated) - _look_up(table, control)
                first += rule[1, b] * difference
                second += rule[1, b] * difference * difference
            given[j] += share[k] * first
            square[j] += rule[1, a] * share[k] ** 2 * (second - first * first)
        for j in range(len(effect)):
            mean[j] += rule[1, a] * given[j]
            square[j] += rule[1, a] * given[j] * given[j]
    for j in range(len(effect)):
        square[j] = max(square[j] - mean[j] * mean[j], 0.0)
    return mean, square


def risk_differences(
    data: FamilyRegression,
    draws: Values,
    expected: np.ndarray,
    intercepts: np.ndarray,
    rng: np.random.Generator,
) -> Draws:
    """The summary's rows and each site's effect. `expected` is that effect's mean in logits.

    The population of sites has this study's mix of predictors, with fresh random coefficients.
    Covariates enter by each block's mean, and the spread about it that all blocks share.
    Probabilities are means over the clusters' shocks, and `cluster_sd` is their SD under control.
    """
    rows, q, n_draws = data.rows, data.n_random, len(expected)
    site, n_sites = rows.block_site, expected.shape[1]
    share = rows.block_sizes / np.bincount(site, rows.block_sizes)[site]
    covariates = rows.covariates.values - rows.covariates.values.mean(axis=0)
    means = rows.block_means(covariates)
    departures = rng.permutation(covariates - means[rows.blocks.codes])[:_MOST_ROWS]
    departures -= departures.mean(axis=0)

    nothing = np.empty((n_draws, 0))
    slopes = draws.get("covariate_slope", nothing)
    kappa = np.column_stack([draws["intercept"], draws.get("intercept_slope", nothing)])
    # The effect's correlation with the intercept comes first among the intercept's.
    link = draws["correlation"][:, q * (q - 1) // 2] if q else np.zeros(n_draws)
    spread = draws.get("intercept_sd", np.zeros(n_draws))
    sds = np.column_stack(
        [draws.get("logit_effect_sd", 0 * spread), spread * link, spread * np.sqrt(1 - link**2)]
    )
    design_by_block = data.block_design
    mean, variance, actual, fresh = np.empty((4, n_draws, n_sites))
    site_effects, cluster_sd = draws.get("site_logit_effect", expected), np.zeros(n_draws)
    for i in range(n_draws):
        table, shift = probability_table(departures @ slopes[i]), means @ slopes[i]
        if rows.shocks:
            table, spread_table = over_shocks(table, draws["logit_cluster_sd"][i])
            cluster_sd[i] = np.interp(intercepts[i] + shift, _GRID, spread_table).mean() ** 0.5
        typical, v = design_by_block @ kappa[i] + shift, rng.normal(size=(n_sites,))
        mean[i], variance[i] = site_moments(
            table, typical, expected[i], site, share, sds[i], normal_rule(sds[i])
        )
        drawn = typical + sds[i, 1] * v[site] + sds[i, 2] * rng.normal(size=len(site))
        for out, logit, effect in (
            (actual, intercepts[i] + shift, site_effects[i]),
            (fresh, drawn, expected[i] + sds[i, 0] * v),
        ):
            out[i] = site_moments(table, logit, effect, site, share, sds[i], _NO_RULE)[0]

    # As in the linear model, the SD is what a line in the moderators leaves.
    design = np.column_stack([np.ones(n_sites), rows.moderators.values])
    line = np.linalg.lstsq(design, mean.T)[0].T
    effect_var = (variance + (mean - line @ design.T) ** 2).mean(axis=1)
    fresh -= line[:, 1:] @ design[:, 1:].T
    completed: Draws = {"effect": ((), line[:, 0])}
    completed |= {"cluster_sd": ((), cluster_sd)} if rows.shocks else {}
    if not rows.has_sites:
        return completed
    completed |= {
        "effect_sd": ((), np.sqrt(effect_var)),
        "effect_var": ((), effect_var),
        "new_site_effect": ((), fresh[np.arange(n_draws), rng.integers(n_sites, size=n_draws)]),
        "site_effect": (("site",), actual),
    }
    if design.shape[1] > 1:
        completed["moderator_effect"] = (("moderator",), line[:, 1:])
    return completed
