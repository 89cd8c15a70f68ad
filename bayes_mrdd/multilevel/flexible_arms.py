"""Flexible site effects in a trial of several arms, which are too many to sum out on a grid.

Each site has correlated standard normals, one an arm, and each arm turns its own into an effect by
a shape of its own: a Gaussian copula. NUTS samples the independent normals behind them.
"""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.multilevel import kernel
from bayes_mrdd.multilevel.cell_sums import (
    Data,
    log_det_noise_gradient,
    site_information,
    site_scores,
    weigh,
)
from bayes_mrdd.multilevel.flexible_effects import FlexibleEffects
from bayes_mrdd.multilevel.mixed import Completed, LinearMixed
from bayes_mrdd.multilevel.sinh_arcsinh import N_SHAPE, from_normals, pull_back_normals
from bayes_mrdd.sampling.draws import Values, partials
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.matrices import cholesky_factor, correlation_factor, pull_back_factor
from bayes_mrdd.sampling.priors import STANDARD
from bayes_mrdd.support.compiling import compiled, inner
from bayes_mrdd.support.errors import DataError


@dataclass(frozen=True)
class FlexibleArms(LinearMixed):
    """The arms' effects are the only random coefficients."""

    flexible: FlexibleEffects

    def form(self) -> Form:
        form = super().form()
        self.flexible.add_to(form, self.priors)
        form.add("site_effect_raw", STANDARD, unit=1.0, dims=("arm", "site"))
        form.set_likelihood(
            log_likelihood, log_se=self.flexible.log_se, **self._arranged()._asdict()
        )
        return form

    def draw(self, draws: Values, rng: np.random.Generator) -> Completed:
        factor = cholesky_factor(
            partials(draws).reshape(len(draws["effect"]), -1), self.regression.n_arms
        )
        standard = self.flexible.departures(draws, factor @ draws["site_effect_raw"])
        others = self.flexible.variation(draws, rng)
        others["effect_correlation"] = ("arm_pair",), self.flexible.correlations(draws, factor)
        return Completed(draws["effect_sd"][..., None] * standard, np.empty(0), others)

    def by_site(self, draws: Values) -> np.ndarray:
        raise DataError(
            "With several arms, flexible site effects are sampled, so a site cannot be left out. "
            "Use by='row', or keep the rows of one arm and the control."
        )


@inner
def _given_effects(
    shared: np.ndarray, u: np.ndarray, data: Data
) -> tuple[float, np.ndarray, np.ndarray]:
    """The rows' log density, and its gradients in the normal kernel's parameters and in u."""
    contrast, factor, ratio, share = kernel.unpack(shared, data)
    (q, n), weights, last = u.shape, weigh(ratio, share, data), contrast.shape[1] - 1
    information, left = site_information(weights, data)
    score, residual = site_scores(contrast[0], left, weights, data)
    weighted, d_noise = np.zeros(contrast.shape), np.zeros((2, 2))
    if data.totals.size:
        log_det_noise_gradient(np.zeros((q, q, n)), left, share, weights, data, d_noise[0])
    kernel.add_squares(contrast[0], u, residual, weights, data, weighted[0], d_noise[1])
    for a in range(q):
        for j in range(n):
            for b in range(q):
                score[a, j] -= information[a, b, j] * u[b, j]
            # This leaves the residuals' own sum of squares.
            weighted[0, last] -= u[a, j] * score[a, j]
            score[a, j] /= shared[last] * shared[last]
    collapsed = weights.log_det, weighted, np.zeros((2, q, q)), d_noise
    value, gradient = kernel.in_parameters(shared, contrast, factor, share, collapsed, data)
    return value, gradient, score


@compiled
def log_likelihood(
    parameters: np.ndarray, log_se: np.ndarray, *usual: np.ndarray
) -> tuple[float, np.ndarray]:
    """`parameters` are the normal kernel's, the shapes as (5, arms), and z as (arms, sites)."""
    _, q, sds, n = usual[0].shape
    at_z, gradient = len(parameters) - q * n, np.zeros(len(parameters))
    at_shapes, unit = at_z - N_SHAPE * q, correlation_factor(parameters[sds + q :], q)
    shapes, normals, u = np.zeros((q, N_SHAPE)), np.zeros((q, n)), np.zeros((q, n))
    found = np.zeros((q, 3, n))
    for a in range(q):
        for k in range(N_SHAPE):
            shapes[a, k] = parameters[at_shapes + k * q + a]
        for b in range(a + 1):
            for j in range(n):
                normals[a, j] += unit[a, b] * parameters[at_z + b * n + j]
        from_normals(shapes[a], log_se, normals[a], found[a])
        for j in range(n):
            u[a, j] = parameters[sds + a] * found[a, 0, j]

    value, d_shared, d_u = _given_effects(parameters[:at_shapes].copy(), u, Data(*usual))
    d_unit = np.zeros((q, q))
    for k in range(at_shapes):
        gradient[k] = d_shared[k]
    for a in range(q):
        for j in range(n):
            gradient[sds + a] += d_u[a, j] * found[a, 0, j]
            d_u[a, j] *= parameters[sds + a]
        d_normals, d_shape = pull_back_normals(shapes[a], log_se, normals[a], found[a], d_u[a])
        for k in range(N_SHAPE):
            gradient[at_shapes + k * q + a] = d_shape[k]
        for b in range(a + 1):
            for j in range(n):
                d_unit[a, b] += d_normals[j] * parameters[at_z + b * n + j]
                gradient[at_z + b * n + j] += d_normals[j] * unit[a, b]
    pull_back_factor(parameters[sds + q :], d_unit, gradient[sds + q :])
    return value, gradient
