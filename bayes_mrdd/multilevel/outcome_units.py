"""Effects on a logit or a log scale, as differences in the outcome's mean; in an RD at the cutoff.

The mean is a chance times an amount. A Bernoulli model's amount is 1, and an outcome with no zeros
has a chance of 1. The two parts' random coefficients are independent.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from bayes_mrdd.data.rows import Rows
from bayes_mrdd.sampling.draws import Draws
from bayes_mrdd.support.compiling import compiled

_LIMIT, _STEP = 20.0, 0.05
_GRID = np.arange(-_LIMIT, _LIMIT + 2 * _STEP, _STEP)
_EXPIT = special.expit(_GRID)
_POINTS = 32
_MOST_ROWS = 2048
_NO_RULE = np.array([[0.0], [1.0]])


class Sites(NamedTuple):
    """One draw of one part's linear predictor.

    With standard normals v for the site and t for the block, block k's is
    ``level[k] + sds[1] v + sds[2] t`` under control, and treatment adds
    ``effect[site] + sds[0] v``.
    """

    level: np.ndarray
    effect: np.ndarray
    sds: np.ndarray


@dataclass(frozen=True)
class Part:
    """Draws of one part: its blocks' and sites' `typical` coefficients, and their `actual` ones."""

    typical: tuple[np.ndarray, np.ndarray]
    actual: tuple[np.ndarray, np.ndarray]
    sds: np.ndarray
    covariate_slope: np.ndarray
    cluster_sd: np.ndarray

    def sites(self, i: int, rows: Rows, means: np.ndarray, rng: np.random.Generator) -> list[Sites]:
        """The population, the study's sites and fresh ones. `means` are the blocks' covariates."""
        site, sds, shift = rows.block_site, self.sds[i], means @ self.covariate_slope[i]
        level, effect = self.typical[0][i] + shift, self.typical[1][i]
        v = rng.normal(size=len(effect))
        drawn = level + sds[1] * v[site] + sds[2] * rng.normal(size=len(site))
        return [
            Sites(level, effect, sds),
            Sites(self.actual[0][i] + shift, self.actual[1][i], 0 * sds),
            Sites(drawn, effect + sds[0] * v, 0 * sds),
        ]


def probability_table(offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """On a grid of logits, the mean of `weights` times the chance of people with `offsets`."""
    if not offsets.any():
        return _EXPIT * weights.mean()
    order = np.argsort(offsets)
    starts = np.arange(groups := min(_POINTS, len(order))) * len(order) // groups
    sizes, totals = (np.add.reduceat(x[order], starts) for x in (weights, weights * offsets))
    return special.expit(_GRID[:, None] + totals / sizes) @ sizes / len(offsets)


def over_clusters(table: np.ndarray, sd: float) -> tuple[np.ndarray, np.ndarray]:
    """The table's mean and variance, with a normal cluster effect added to the logit."""
    if not sd:
        return table, 0 * table
    mean, square = ndimage.gaussian_filter1d([table, table**2], sd / _STEP, mode="nearest")
    # An effect finer than the grid acts through the table's slope.
    fine = (sd * np.gradient(table, _STEP)) ** 2
    return mean, fine if sd < 2 * _STEP else np.maximum(square - mean**2, 0)


def normal_rule(sds: np.ndarray) -> np.ndarray:
    """Even nodes and their weights, as (2, nodes), close enough for a logit with these SDs."""
    if not sds.any():
        return _NO_RULE
    steepest = min(max(abs(sds[1]), abs(sds[0] + sds[1]), sds[2], 2.0), 20.0)
    half = math.ceil(3 * steepest)
    nodes = np.linspace(-4.8, 4.8, 2 * half + 1)
    return np.array([nodes, special.softmax(-0.5 * nodes**2)])


def site_moments(
    table: np.ndarray, chance: Sites, amount: Sites, site: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each site's effect. A block has this `share` of its `site`."""
    loads, own = amount.sds[1] + np.array([0, amount.sds[0]]), amount.sds[2] ** 2
    logs = np.array([amount.level, amount.level + amount.effect[site]])
    signed = share * np.exp(logs + (loads[:, None] ** 2 + own) / 2) * [[-1], [1]]
    growth = np.exp(np.outer(loads, loads))
    return _moments(table, *chance, site, signed, growth, math.exp(own), normal_rule(chance.sds))


@compiled
def _look_up(table: np.ndarray, logit: float) -> float:
    position = (min(max(logit, -_LIMIT), _LIMIT) + _LIMIT) / _STEP
    i = int(position)
    return table[i] + (position - i) * (table[i + 1] - table[i])


@compiled
def _moments(
    table: np.ndarray,
    logit: np.ndarray,
    effect: np.ndarray,
    sds: np.ndarray,
    site: np.ndarray,
    amounts: np.ndarray,
    growth: np.ndarray,
    own_growth: float,
    rule: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Of the sum of chances times `amounts` over a site's arms and blocks.

    The mean product of two amounts is that of their means times `growth` for their arms, and
    times `own_growth` too if they are of one block.
    """
    g00, g01, g11 = growth[0, 0], 2.0 * growth[0, 1], growth[1, 1]
    mean, square = np.zeros(len(effect)), np.zeros(len(effect))
    for a in range(rule.shape[1]):
        given = np.zeros((2, len(effect)))
        for k in range(len(logit)):
            m0, m1, second, j = 0.0, 0.0, 0.0, site[k]
            for b in range(rule.shape[1]):
                control = logit[k] + sds[1] * rule[0, a] + sds[2] * rule[0, b]
                y0 = amounts[0, k] * _look_up(table, control)
                y1 = amounts[1, k] * _look_up(table, control + effect[j] + sds[0] * rule[0, a])
                m0, m1 = m0 + rule[1, b] * y0, m1 + rule[1, b] * y1
                second += rule[1, b] * (g00 * y0 * y0 + g01 * y0 * y1 + g11 * y1 * y1)
            given[0, j] += m0
            given[1, j] += m1
            apart = g00 * m0 * m0 + g01 * m0 * m1 + g11 * m1 * m1
            square[j] += rule[1, a] * (own_growth * second - apart)
        for j in range(len(effect)):
            m0, m1 = given[0, j], given[1, j]
            mean[j] += rule[1, a] * (m0 + m1)
            square[j] += rule[1, a] * (g00 * m0 * m0 + g01 * m0 * m1 + g11 * m1 * m1)
    for j in range(len(effect)):
        square[j] = max(square[j] - mean[j] * mean[j], 0.0)
    return mean, square


def effects_on_the_mean(
    rows: Rows, chance: Part | None, amount: Part | None, rng: np.random.Generator
) -> Draws:
    """The summary's rows and each site's effect. An amount's coefficients are of its log mean.

    The population of sites has this study's mix of predictors, with fresh random coefficients.
    Covariates enter by each block's mean, and the spread about it that all blocks share. Means are
    over the clusters' effects, and `cluster_sd` is the SD of clusters' means under control.
    """
    site, n_sites = rows.block_site, len(rows.sites.labels)
    share = rows.block_sizes / np.bincount(site, rows.block_sizes)[site]
    covariates = rows.predictors[:, rows.terms.at("covariate")]
    means = rows.block_means(covariates)
    departures = rng.permutation(covariates - means[rows.blocks.codes])[:_MOST_ROWS]
    departures -= departures.mean(axis=0)

    n_draws = len(next(part for part in (chance, amount) if part).sds)
    absent = [Sites(np.zeros(len(site)), np.zeros(n_sites), np.zeros(3))] * 3
    (mean, variance, actual, fresh), cluster_sd = np.empty((4, n_draws, n_sites)), np.zeros(n_draws)
    for i in range(n_draws):
        chances, amounts = (x.sites(i, rows, means, rng) if x else absent for x in (chance, amount))
        weights, growth = np.ones(len(departures)), 1.0
        if amount:
            growth = math.exp(amount.cluster_sd[i] ** 2)
            weights = np.exp(departures @ amount.covariate_slope[i]) * growth**0.5
        table, spread = np.full(len(_GRID), weights.mean()), np.zeros(len(_GRID))
        if chance:
            table = probability_table(departures @ chance.covariate_slope[i], weights)
            table, spread = over_clusters(table, chance.cluster_sd[i])
        if rows.random_clusters:
            own = np.interp(chances[1].level, _GRID, growth * (spread + table**2) - table**2)
            cluster_sd[i] = math.sqrt(max(np.mean(own * np.exp(2 * amounts[1].level)), 0))
        (mean[i], variance[i]), (actual[i], _), (fresh[i], _) = (
            site_moments(table, *pair, site, share) for pair in zip(chances, amounts, strict=True)
        )

    # As in the linear model, the SD is what a line in the moderators leaves.
    line = np.linalg.lstsq(design := rows.moderators.design, mean.T)[0].T
    effect, slopes = np.split(line, [1], axis=1)
    effect_var = (variance + (mean - line @ design.T) ** 2).mean(axis=1)
    fresh -= slopes @ rows.moderators.values.T
    completed: Draws = {"effect": ((), effect.ravel())}
    completed |= {"cluster_sd": ((), cluster_sd)} if rows.random_clusters else {}
    if not rows.has_sites:
        return completed
    completed |= {
        "effect_sd": ((), np.sqrt(effect_var)),
        "effect_var": ((), effect_var),
        "new_site_effect": ((), fresh[np.arange(n_draws), rng.integers(n_sites, size=n_draws)]),
        "site_effect": (("site",), actual),
    }
    if slopes.size:
        completed["moderator_effect"] = (("moderator",), slopes)
    return completed
