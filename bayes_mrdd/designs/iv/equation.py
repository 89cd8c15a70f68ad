"""One regression of a system, with random coefficients whose scale differs between sites.

The columns D of a site begin with the q that have random coefficients, assignment first. With
``D'D = R'R + S``, where R is the first q rows of the Cholesky factor, the site's rows come down
to q normal observations and a sum of squares that no random coefficient touches:

    e = R c - R[:, 0] offset ~ N(0, V)        V = sigma^2 I + H H'        c' S c ~ sigma^2 chi^2

Here c is the contrast that makes residuals of D, and `offset` the expected coefficient of
assignment. There are r standard normals x. The random variable i is ``scales[i] (factor x)[i]``;
the last q - 1 are slopes, and the others add to the coefficient of assignment. H is their
loading on e. Sites come last in every array, so that the inner loops vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_mrdd.sampling.matrices import invert
from bayes_mrdd.support.compiling import inner


class Data(NamedTuple):
    """R as (q, columns, sites), and S summed over sites with its degrees of freedom."""

    root: np.ndarray
    rest: np.ndarray
    df: float


class Equation(NamedTuple):
    contrast: np.ndarray
    offset: np.ndarray
    scales: np.ndarray
    factor: np.ndarray
    sigma: float


def arrange(gram: np.ndarray, q: int, within_df: int) -> Data:
    """From (sites, columns, columns). A site that lacks a direction gets a row of zeros."""
    rest, root = gram.copy(), np.zeros((q, gram.shape[1], len(gram)))
    for a in range(q):
        usable = rest[:, a, a] > 1e-11 * gram[:, a, a]
        row = rest[:, a] / np.sqrt(np.where(usable, rest[:, a, a], np.inf))[:, None]
        rest -= row[:, :, None] * row[:, None, :]
        root[a] = row.T
    return Data(root, rest.sum(axis=0), float(within_df - q * len(gram)))


class Solved(NamedTuple):
    """H, inverse(V), inverse(V) e, inverse(V) H[:, 0], and the mean and SD of x[0] given e."""

    value: float
    loadings: np.ndarray
    precision: np.ndarray
    pull: np.ndarray
    lever: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


@inner
def solve(equation: Equation, data: Data) -> Solved:
    """The log likelihood, as `value`, with the terms that its gradient and draws need."""
    root, contrast, sigma = data.root, equation.contrast, equation.sigma
    q, columns, sites = root.shape
    r = len(equation.factor)
    e, h, v = np.zeros((q, sites)), np.zeros((q, r, sites)), np.zeros((q, q, sites))
    for j in range(sites):
        e[0, j] = -root[0, 0, j] * equation.offset[j]
    for a in range(q):
        for k in range(a, columns):
            for j in range(sites):
                e[a, j] += root[a, k, j] * contrast[k]
        for i in range(r):
            column = max(0, i + q - r)
            for c in range(i + 1 if column >= a else 0):
                weight = equation.factor[i, c]
                for j in range(sites):
                    h[a, c, j] += root[a, column, j] * equation.scales[i, j] * weight
    for a in range(q):
        for j in range(sites):
            v[a, a, j] = sigma * sigma
        for b in range(q):
            for c in range(r):
                for j in range(sites):
                    v[a, b, j] += h[a, c, j] * h[b, c, j]
    deviance = invert(v)

    pull, lever = np.zeros((q, sites)), np.zeros((q, sites))
    mean, sd = np.zeros(sites), np.zeros(sites)
    for a in range(q):
        for b in range(q):
            for j in range(sites):
                pull[a, j] += v[a, b, j] * e[b, j]
                lever[a, j] += v[a, b, j] * h[b, 0, j]
        for j in range(sites):
            deviance += pull[a, j] * e[a, j]
            mean[j] += pull[a, j] * h[a, 0, j]
            sd[j] += lever[a, j] * h[a, 0, j]
    for j in range(sites):
        sd[j] = math.sqrt(max(1.0 - sd[j], 1e-16))
    for k in range(columns):
        for b in range(columns):
            deviance += contrast[k] * data.rest[k, b] * contrast[b] / (sigma * sigma)
    deviance += 2 * data.df * np.log(sigma) + (data.df + q * sites) * math.log(2 * math.pi)
    return Solved(-0.5 * deviance, h, v, pull, lever, mean, sd)


@inner
def differentiate(
    equation: Equation, data: Data, solved: Solved, z: np.ndarray, d_x: np.ndarray
) -> Equation:
    """The gradient of ``value + d_x'(mean + sd z)`` in each field of the equation."""
    root, contrast, sigma = data.root, equation.contrast, equation.sigma
    pull, lever, h = solved.pull, solved.lever, solved.loadings
    q, columns, sites = root.shape
    r = len(equation.factor)
    d_contrast, d_offset, d_h = np.zeros(columns), np.zeros(sites), np.zeros((q, r, sites))
    d_sigma = -data.df / sigma
    for k in range(columns):
        for b in range(columns):
            d_contrast[k] -= data.rest[k, b] * contrast[b] / (sigma * sigma)
        d_sigma -= d_contrast[k] * contrast[k] / sigma

    d_spread, scratch = np.zeros(sites), np.zeros(sites)
    for j in range(sites):
        d_spread[j] = d_x[j] * z[j] / solved.sd[j]
        d_offset[j] = root[0, 0, j] * (pull[0, j] - d_x[j] * lever[0, j])
    for a in range(q):
        for k in range(a, columns):
            total = 0.0
            for j in range(sites):
                total += root[a, k, j] * (d_x[j] * lever[a, j] - pull[a, j])
            d_contrast[k] += total
        for j in range(sites):
            d_h[a, 0, j] = d_x[j] * pull[a, j] - d_spread[j] * lever[a, j]
        for b in range(q):
            for j in range(sites):
                # Twice the gradient in V[a, b].
                scratch[j] = (
                    pull[a, j] * (pull[b, j] - d_x[j] * lever[b, j])
                    + lever[a, j] * (d_spread[j] * lever[b, j] - d_x[j] * pull[b, j])
                    - solved.precision[a, b, j]
                )
            for j in range(sites if a == b else 0):
                d_sigma += sigma * scratch[j]
            for c in range(r):
                for j in range(sites):
                    d_h[a, c, j] += scratch[j] * h[b, c, j]

    d_scales, d_factor = np.zeros((r, sites)), np.zeros((r, r))
    for i in range(r):
        column = max(0, i + q - r)
        for c in range(i + 1):
            weight, total = equation.factor[i, c], 0.0
            for a in range(column + 1):
                for j in range(sites):
                    d_scales[i, j] += d_h[a, c, j] * root[a, column, j] * weight
                    total += d_h[a, c, j] * root[a, column, j] * equation.scales[i, j]
            d_factor[i, c] = total
    return Equation(d_contrast, d_offset, d_scales, d_factor, d_sigma)


@inner
def draw(equation: Equation, solved: Solved, noise: np.ndarray) -> np.ndarray:
    """``factor x`` given the data, as (r, sites), from (r + q, sites) standard normals.

    A draw from the prior is moved by the gap between e and the e that it would have made.
    """
    h = solved.loadings
    q, r, sites = h.shape
    pull, variables = solved.pull.copy(), np.zeros((r, sites))
    for j in range(sites):
        for b in range(q):
            made = equation.sigma * noise[r + b, j]
            for c in range(r):
                made += h[b, c, j] * noise[c, j]
            for a in range(q):
                pull[a, j] -= solved.precision[a, b, j] * made
        for c in range(r):
            x = noise[c, j]
            for a in range(q):
                x += h[a, c, j] * pull[a, j]
            for i in range(c, r):
                variables[i, j] += equation.factor[i, c] * x
    return variables
