"""Random-coefficient IV: an equation for each kind of take-up, and then one for the outcome.

The columns are assignment, the controls, the K kinds of take-up and the outcome. Each equation
is one of `equations.py`, and adjusts for the residuals of those before it. Without clusters they
are then independent; with clusters, each is solved together with those before it.

All that is linear is integrated out, but a site's compliance multiplies its effect and so must
be sampled. It is its mean plus its SD, both given take-up, times a standard normal z. Then
``p(take-up, compliance) = p(take-up) p(z)``, and only the outcome moves z from its prior.

The data arguments are those of `equations.Data`; `design`, (1 + moderators, sites), whose first
row is ones; and `form`, which holds K, whether compliance and effect are correlated, and how many
parameters are left off the end and count as zero. Without sites, that is all from `outcome_sds`.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_mrdd.designs.iv.equations import Data, Equation, differentiate, solve
from bayes_mrdd.multilevel.coefficients import Sites, draw
from bayes_mrdd.sampling.matrices import correlation_factor, pull_back_factor
from bayes_mrdd.support.compiling import compiled, inner


class Blocks(NamedTuple):
    """The parameter vector's parts, in order. Matrices are flattened by rows."""

    effects: np.ndarray  # (1 + moderators, K)
    compliance: np.ndarray  # (1 + moderators, K)
    controls: np.ndarray  # (controls, K), then the outcome's
    residual_slopes: np.ndarray  # of each equation on each one before it
    sigmas: np.ndarray
    cluster_sds: np.ndarray  # of each response's own cluster effects, or nothing
    cluster_partials: np.ndarray
    outcome_sds: np.ndarray  # of the K effects, then the slopes
    outcome_partials: np.ndarray
    compliance_sds: np.ndarray
    compliance_partials: np.ndarray
    takeup_slope_sds: np.ndarray  # (K, slopes)
    takeup_partials: np.ndarray  # (K, pairs)
    links: np.ndarray  # the correlation of each compliance with its effect, or nothing
    z: np.ndarray  # (K, sites)


@inner
def _split(v: np.ndarray, data: Data, design: np.ndarray, form: np.ndarray) -> Blocks:
    q, columns, _ = data.site_products.shape
    k, clustered = int(form[0]), len(data.terms) - q
    a = len(design) * k
    b = 2 * a + (columns - k - 2) * (k + 1)
    c = b + k * (k + 1) // 2
    between = c + k + 1
    partials = between + clustered * (k + 1)
    d = partials + clustered * k * (k + 1) // 2
    e = d + k + q - 1
    f = e + (k + q - 1) * (k + q - 2) // 2
    g = f + k + k * (k - 1) // 2
    h = g + k * (q - 1)
    i = h + k * q * (q - 1) // 2
    j = i + k * int(form[1])
    return Blocks(
        v[:a], v[a : 2 * a], v[2 * a : b], v[b:c], v[c:between], v[between:partials],
        v[partials:d], v[d:e], v[e:f], v[f : f + k], v[f + k : g], v[g:h],
        v[h:i], v[i:j], v[j:],
    )  # fmt: skip


@inner
def _control(equation: int, control: int, k: int, controls: int) -> int:
    """Where a control's coefficient stands in its block."""
    return control * k + equation if equation < k else controls * k + control


@inner
def _start(e: int, p: Blocks, data: Data, compliance: np.ndarray) -> Equation:
    """Equation e, all but the mean and the scales of the coefficient of assignment."""
    q, columns, sites = data.site_products.shape
    k = len(compliance)
    controls, pairs = columns - k - 2, q * (q - 1) // 2
    contrast, offset = np.zeros(columns), np.zeros(sites)
    for m in range(e + 1):
        weight = _mixing(p.residual_slopes, e, m)
        contrast[1 + controls + m] = weight
        for c in range(controls):
            contrast[1 + c] -= weight * p.controls[_control(m, c, k, controls)]
        for j in range(sites if m < e else 0):
            offset[j] += weight * compliance[m, j]
    r = q if e < k else k + q - 1
    scales = np.zeros((r, sites))
    for a in range(q - 1):
        sd = p.takeup_slope_sds[e * (q - 1) + a] if e < k else p.outcome_sds[k + a]
        for j in range(sites):
            scales[r - q + 1 + a, j] = sd
    partials = p.takeup_partials[e * pairs :] if e < k else p.outcome_partials
    return Equation(contrast, offset, scales, correlation_factor(partials, r), p.sigmas[e : e + 1])


@inner
def _pull_back_start(
    e: int, p: Blocks, compliance: np.ndarray, d: Equation, out: Blocks, d_compliance: np.ndarray
) -> None:
    k, sites = compliance.shape
    controls, r = len(d.contrast) - k - 2, len(d.factor)
    q = r if e < k else r - k + 1
    for m in range(e + 1):
        weight = _mixing(p.residual_slopes, e, m)
        d_weight = d.contrast[1 + controls + m]
        for c in range(controls):
            d_weight -= d.contrast[1 + c] * p.controls[_control(m, c, k, controls)]
            out.controls[_control(m, c, k, controls)] -= weight * d.contrast[1 + c]
        if m < e:
            for j in range(sites):
                d_weight += d.offset[j] * compliance[m, j]
                d_compliance[m, j] += weight * d.offset[j]
            out.residual_slopes[e * (e - 1) // 2 + m] = -d_weight
    d_sds = out.takeup_slope_sds[e * (q - 1) :] if e < k else out.outcome_sds[k:]
    for a in range(q - 1):
        for j in range(sites):
            d_sds[a] += d.scales[r - q + 1 + a, j]
    if e < k:
        first = e * q * (q - 1) // 2
        pull_back_factor(p.takeup_partials[first:], d.factor, out.takeup_partials[first:])
    else:
        pull_back_factor(p.outcome_partials, d.factor, out.outcome_partials)
    out.sigmas[e] = d.sigma[0]


@inner
def _link(p: Blocks, m: int) -> tuple[float, float]:
    """The shares of the effect's SD that do and do not go with compliance."""
    link = p.links[m] if len(p.links) else 0.0
    return link, math.sqrt(1.0 - link * link)


@inner
def _mixing(slopes: np.ndarray, e: int, m: int) -> float:
    """The weight of response m's residual in equation e, for m up to e."""
    return 1.0 if m == e else -slopes[e * (e - 1) // 2 + m]


@inner
def _between(p: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the equations' cluster effects, and its root."""
    size = len(p.cluster_sds)
    factor = correlation_factor(p.cluster_partials, size)
    covariance, root = np.zeros((size, size)), np.zeros((size, size))
    for e in range(size):
        for m in range(e + 1):
            for c in range(m + 1):
                root[e, c] += _mixing(p.residual_slopes, e, m) * p.cluster_sds[m] * factor[m, c]
        for f in range(e + 1):
            for c in range(f + 1):
                covariance[e, f] += root[e, c] * root[f, c]
            covariance[f, e] = covariance[e, f]
    return covariance, root


@inner
def _pull_back_between(p: Blocks, d_between: np.ndarray, out: Blocks) -> None:
    size, root = len(p.cluster_sds), _between(p)[1]
    factor, d_factor = correlation_factor(p.cluster_partials, size), np.zeros((size, size))
    for e in range(size):
        for m in range(e + 1):
            for c in range(m + 1):
                d_root = 0.0
                for f in range(size):
                    d_root += 2.0 * d_between[e, f] * root[f, c]
                out.cluster_sds[m] += d_root * _mixing(p.residual_slopes, e, m) * factor[m, c]
                d_factor[m, c] += d_root * _mixing(p.residual_slopes, e, m) * p.cluster_sds[m]
                if m < e:
                    pair = e * (e - 1) // 2 + m
                    out.residual_slopes[pair] -= d_root * p.cluster_sds[m] * factor[m, c]
    pull_back_factor(p.cluster_partials, d_factor, out.cluster_partials)


@inner
def _linked(equations: list, e: int, between: np.ndarray) -> list:
    """Those that are solved with equation e."""
    return equations[0 if len(between) else e : e + 1]


@inner
def _zeros_like(equations: list) -> list:
    # After a comprehension, numba drops writes to views that it takes for unused.
    found = []
    for contrast, offset, scales, factor, _ in equations:
        vectors = np.zeros(len(contrast)), np.zeros(len(offset))
        empty = Equation(*vectors, np.zeros(scales.shape), np.zeros(factor.shape), np.zeros(1))
        found.append(empty)
    return found


@inner
def _forward(
    p: Blocks, between: np.ndarray, data: Data, design: np.ndarray
) -> tuple[list, list, np.ndarray]:
    """The equations, their solutions, and (4, K, sites) values of the sites.

    Those are the standard normal behind each compliance; its departure from the mean, in SDs;
    compliance itself; and the effect to expect with that compliance.
    """
    k, sites = len(p.compliance_sds), design.shape[1]
    values = np.zeros((4, k, sites))
    own, departure, compliance, expected = values[0], values[1], values[2], values[3]
    factor = correlation_factor(p.compliance_partials, k)
    equations = [_start(0, p, data, compliance)]
    solutions = []
    for m in range(k):
        equation, sd = equations[m], p.compliance_sds[m]
        for j in range(sites):
            for w in range(len(design)):
                compliance[m, j] += design[w, j] * p.compliance[w * k + m]
                expected[m, j] += design[w, j] * p.effects[w * k + m]
            for earlier in range(m):
                departure[m, j] += factor[m, earlier] * own[earlier, j]
            equation.offset[j] += compliance[m, j] + sd * departure[m, j]
            equation.scales[0, j] = sd * factor[m, m]
        solved = solve(_linked(equations, m, between), between, own, data)
        solutions.append(solved)
        for j in range(sites):
            spread = math.sqrt(solved.covariance[0, 0, j])
            own[m, j] = solved.mean[0, 0, j] + spread * p.z[m * sites + j]
            departure[m, j] += factor[m, m] * own[m, j]
            compliance[m, j] += sd * departure[m, j]
        equations.append(_start(m + 1, p, data, compliance))

    equation = equations[k]
    for m in range(k):
        link, rest = _link(p, m)
        for j in range(sites):
            expected[m, j] += p.outcome_sds[m] * link * departure[m, j]
            equation.offset[j] += compliance[m, j] * expected[m, j]
            equation.scales[m, j] = compliance[m, j] * p.outcome_sds[m] * rest
    solutions.append(solve(_linked(equations, k, between), between, own, data))
    return equations, solutions, values


@compiled
def log_likelihood(
    parameters: np.ndarray,
    site_products: np.ndarray,
    pooled_products: np.ndarray,
    sizes: np.ndarray,
    terms: np.ndarray,
    totals: np.ndarray,
    means: np.ndarray,
    site: np.ndarray,
    design: np.ndarray,
    form: np.ndarray,
) -> tuple[float, np.ndarray]:
    """``log p(take-up) + log p(outcome | take-up, compliance)``, and its gradient."""
    data = Data(site_products, pooled_products, sizes, terms, totals, means, site)
    size = len(parameters) + int(form[2])
    padded, gradient = np.zeros(size), np.zeros(size)
    for i in range(len(parameters)):
        padded[i] = parameters[i]
    p, out = _split(padded, data, design, form), _split(gradient, data, design, form)
    between = _between(p)[0]
    equations, solutions, values = _forward(p, between, data, design)
    own, departure, compliance, expected = values[0], values[1], values[2], values[3]
    (k, sites), nothing = compliance.shape, np.zeros(0)
    d_own, d_departure = np.zeros((k, sites)), np.zeros((k, sites))
    d_compliance, d_between = np.zeros((k, sites)), np.zeros(between.shape)
    gradients = _zeros_like(equations)

    into = _linked(gradients, k, between), d_between, d_own
    linked = _linked(equations, k, between)
    differentiate(linked, between, own, data, solutions[k], nothing, nothing, 1.0, into)
    value, d = solutions[k].value, gradients[k]
    _pull_back_start(k, p, compliance, d, out, d_compliance)
    for m in range(k):
        (link, other), sd = _link(p, m), p.outcome_sds[m]
        d_linked, d_other = 0.0, 0.0
        for j in range(sites):
            d_expected = d.offset[j] * compliance[m, j]
            d_compliance[m, j] += d.offset[j] * expected[m, j] + d.scales[m, j] * sd * other
            d_departure[m, j] = d_expected * sd * link
            d_linked += d_expected * departure[m, j]
            d_other += d.scales[m, j] * compliance[m, j]
            for w in range(len(design)):
                out.effects[w * k + m] += d_expected * design[w, j]
        out.outcome_sds[m] = d_linked * link + d_other * other
        if len(p.links):
            out.links[m] = sd * (d_linked - d_other * link / other)

    factor, d_factor = correlation_factor(p.compliance_partials, k), np.zeros((k, k))
    for m in range(k - 1, -1, -1):
        solved, sd, d, z = solutions[m], p.compliance_sds[m], gradients[m], p.z[m * sites :]
        linked = _linked(equations, m, between)
        into = _linked(gradients, m, between), d_between, d_own
        d_spread = np.zeros(sites)
        for j in range(sites):
            spread = math.sqrt(solved.covariance[0, 0, j])
            if len(between):
                # The outcome's value has p(take-up | compliance) in it. Bayes's rule does the rest.
                value += 0.5 * (z[j] ** 2 - own[m, j] ** 2) + np.log(spread)
                d_own[m, j] -= own[m, j]
                out.z[m * sites + j], d_spread[j] = z[j], 1.0 / spread
            d_departure[m, j] += sd * d_compliance[m, j]
            d_own[m, j] += factor[m, m] * d_departure[m, j]
            out.z[m * sites + j] += d_own[m, j] * spread
            d_spread[j] += d_own[m, j] * z[j]
        differentiate(linked, between, own, data, solved, d_own[m], d_spread, 1.0, into)
        if len(between):
            differentiate(linked, between, own, data, solved, nothing, nothing, -1.0, into)
        else:
            value += solved.value
        _pull_back_start(m, p, compliance, d, out, d_compliance)
        for j in range(sites):
            d_earlier = d_departure[m, j] + sd * d.offset[j]
            for earlier in range(m):
                d_factor[m, earlier] += d_earlier * own[earlier, j]
                d_own[earlier, j] += d_earlier * factor[m, earlier]
            d_factor[m, m] += d_departure[m, j] * own[m, j] + d.scales[0, j] * sd
            d_mean = d_compliance[m, j] + d.offset[j]
            d_scale = d.scales[0, j] - d.offset[j] * own[m, j]
            out.compliance_sds[m] += d_mean * departure[m, j] + d_scale * factor[m, m]
            for w in range(len(design)):
                out.compliance[w * k + m] += d_mean * design[w, j]
    pull_back_factor(p.compliance_partials, d_factor, out.compliance_partials)
    if len(between):
        _pull_back_between(p, d_between, out)
    return value, gradient[: len(parameters)]


@compiled
def draw_sites(
    parameters: np.ndarray, data: Data, design: np.ndarray, form: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each site's compliance, and a draw of its effect, as (K, sites).

    `noise` is standard normal, with that shape, and is used up.
    """
    p = _split(parameters, data, design, form)
    equations, solutions, values = _forward(p, _between(p)[0], data, design)
    compliance, effect, solved = values[2], values[3], solutions[-1]
    sites = Sites(equations[-1].factor, solved.weighted, solved.covariance, 0.0)
    draw(sites, solved.mean.reshape(len(solved.mean), -1), 1.0, noise)
    for m in range(len(effect)):
        sd = p.outcome_sds[m] * _link(p, m)[1]
        for j in range(effect.shape[1]):
            effect[m, j] += sd * noise[m, j]
    return compliance, effect
