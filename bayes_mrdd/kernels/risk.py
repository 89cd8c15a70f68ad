"""Differences in probability from a logit model, averaged over what is random in it."""

import math

import numpy as np
from scipy import special

from bayes_mrdd.compiling import compiled

_LIMIT, _STEP = 20.0, 0.05
_GRID = np.arange(-_LIMIT, _LIMIT + 2 * _STEP, _STEP)
_EXPIT = special.expit(_GRID)
_POINTS = 32


def probability_table(offsets: np.ndarray) -> np.ndarray:
    """On a grid of logits, the mean probability of people who depart from it by `offsets`."""
    if not offsets.any():
        return _EXPIT
    groups = np.array_split(np.sort(offsets), min(_POINTS, len(offsets)))
    points, sizes = np.array([(group.mean(), len(group)) for group in groups]).T
    return special.expit(_GRID[:, None] + points) @ sizes / len(offsets)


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
