"""Random-coefficient IV: an equation for each kind of take-up, and then one for the outcome.

The columns are assignment, the controls, the K kinds of take-up and the outcome. Each equation
is that of `equation.py`, and adjusts for the residuals of the equations before it.

All that is linear is integrated out, but a site's compliance multiplies its effect and so must
be sampled. It is its mean plus its SD, both given take-up, times a standard normal z. Then
``p(take-up, compliance) = p(take-up) p(z)``, and only the outcome moves z from its prior.

The data arguments are those of `equation.Data`; `design`, (1 + moderators, sites), whose first
row is ones; and `form`, which holds K and whether compliance and effect are correlated.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_mrdd.designs.iv.equation import Data, Equation, differentiate, draw, solve
from bayes_mrdd.sampling.matrices import correlation_factor, pull_back_factor
from bayes_mrdd.support.compiling import compiled, inner


class Blocks(NamedTuple):
    """The parameter vector's parts, in order. Matrices are flattened by rows."""

    effects: np.ndarray  # (1 + moderators, K)
    compliance: np.ndarray  # (1 + moderators, K)
    controls: np.ndarray  # (controls, K), then the outcome's
    residual_slopes: np.ndarray  # of each equation on each one before it
    sigmas: np.ndarray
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
    q, columns, _ = data.root.shape
    k = int(form[0])
    a = len(design) * k
    b = 2 * a + (columns - k - 2) * (k + 1)
    c = b + k * (k + 1) // 2
    d = c + k + 1
    e = d + k + q - 1
    f = e + (k + q - 1) * (k + q - 2) // 2
    g = f + k + k * (k - 1) // 2
    h = g + k * (q - 1)
    i = h + k * q * (q - 1) // 2
    j = i + k * int(form[1])
    return Blocks(
        v[:a], v[a : 2 * a], v[2 * a : b], v[b:c], v[c:d], v[d:e], v[e:f],
        v[f : f + k], v[f + k : g], v[g:h], v[h:i], v[i:j], v[j:],
    )  # fmt: skip


@inner
def _control(equation: int, control: int, k: int, controls: int) -> int:
    """Where a control's coefficient stands in its block."""
    return control * k + equation if equation < k else controls * k + control


@inner
def _start(e: int, p: Blocks, data: Data, compliance: np.ndarray) -> Equation:
    """Equation e, all but the mean and the scales of the coefficient of assignment."""
    q, columns, sites = data.root.shape
    k = len(compliance)
    controls, pairs = columns - k - 2, q * (q - 1) // 2
    contrast, offset = np.zeros(columns), np.zeros(sites)
    for m in range(e + 1):
        weight = 1.0 if m == e else -p.residual_slopes[e * (e - 1) // 2 + m]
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
    return Equation(contrast, offset, scales, correlation_factor(partials, r), p.sigmas[e])


@inner
def _pull_back_start(
    e: int, p: Blocks, compliance: np.ndarray, d: Equation, out: Blocks, d_compliance: np.ndarray
) -> None:
    k, sites = compliance.shape
    controls, r = len(d.contrast) - k - 2, len(d.factor)
    q = r if e < k else r - k + 1
    for m in range(e + 1):
        weight = 1.0 if m == e else -p.residual_slopes[e * (e - 1) // 2 + m]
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
    out.sigmas[e] = d.sigma


@inner
def _link(p: Blocks, m: int) -> tuple[float, float]:
    """The shares of the effect's SD that do and do not go with compliance."""
    link = p.links[m] if len(p.links) else 0.0
    return link, math.sqrt(1.0 - link * link)


@inner
def _forward(p: Blocks, data: Data, design: np.ndarray) -> tuple[list, np.ndarray]:
    """Each equation with its solution, and (4, K, sites) values of the sites.

    Those are the standard normal behind each compliance; its departure from the mean, in SDs;
    compliance itself; and the effect to expect with that compliance.
    """
    k, sites = len(p.compliance_sds), design.shape[1]
    values = np.zeros((4, k, sites))
    own, departure, compliance, expected = values[0], values[1], values[2], values[3]
    factor = correlation_factor(p.compliance_partials, k)
    system = []
    for m in range(k):
        equation, sd = _start(m, p, data, compliance), p.compliance_sds[m]
        for j in range(sites):
            for w in range(len(design)):
                compliance[m, j] += design[w, j] * p.compliance[w * k + m]
                expected[m, j] += design[w, j] * p.effects[w * k + m]
            for earlier in range(m):
                departure[m, j] += factor[m, earlier] * own[earlier, j]
            equation.offset[j] += compliance[m, j] + sd * departure[m, j]
            equation.scales[0, j] = sd * factor[m, m]
        solved = solve(equation, data)
        system.append((equation, solved))
        for j in range(sites):
            own[m, j] = solved.mean[j] + solved.sd[j] * p.z[m * sites + j]
            departure[m, j] += factor[m, m] * own[m, j]
            compliance[m, j] += sd * departure[m, j]

    equation = _start(k, p, data, compliance)
    for m in range(k):
        link, rest = _link(p, m)
        for j in range(sites):
            expected[m, j] += p.outcome_sds[m] * link * departure[m, j]
            equation.offset[j] += compliance[m, j] * expected[m, j]
            equation.scales[m, j] = compliance[m, j] * p.outcome_sds[m] * rest
    system.append((equation, solve(equation, data)))
    return system, values


@compiled
def log_likelihood(
    parameters: np.ndarray,
    root: np.ndarray,
    rest: np.ndarray,
    df: np.ndarray,
    design: np.ndarray,
    form: np.ndarray,
) -> tuple[float, np.ndarray]:
    """``log p(take-up) + log p(outcome | take-up, compliance)``, and its gradient."""
    data, gradient = Data(root, rest, df.item()), np.zeros(len(parameters))
    p, out = _split(parameters, data, design, form), _split(gradient, data, design, form)
    system, values = _forward(p, data, design)
    own, departure, compliance, expected = values[0], values[1], values[2], values[3]
    k, sites = compliance.shape
    d_own, d_departure = np.zeros((k, sites)), np.zeros((k, sites))
    d_compliance, nothing = np.zeros((k, sites)), np.zeros(sites)

    equation, solved = system[k]
    value, d = solved.value, differentiate(equation, data, solved, nothing, nothing)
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
        (equation, solved), sd = system[m], p.compliance_sds[m]
        for j in range(sites):
            d_departure[m, j] += sd * d_compliance[m, j]
            d_own[m, j] += factor[m, m] * d_departure[m, j]
            out.z[m * sites + j] = d_own[m, j] * solved.sd[j]
        value += solved.value
        d = differentiate(equation, data, solved, p.z[m * sites :], d_own[m])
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
    return value, gradient


@compiled
def draw_sites(
    parameters: np.ndarray, data: Data, design: np.ndarray, form: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each site's compliance, and a draw of its effect, as (K, sites).

    `noise` is standard normal, with shape (K + 2 q - 1, sites).
    """
    p = _split(parameters, data, design, form)
    system, values = _forward(p, data, design)
    compliance, effect = values[2], values[3]
    variables = draw(system[-1][0], system[-1][1], noise)
    for m in range(len(effect)):
        sd = p.outcome_sds[m] * _link(p, m)[1]
        for j in range(effect.shape[1]):
            effect[m, j] += sd * variables[m, j]
    return compliance, effect
