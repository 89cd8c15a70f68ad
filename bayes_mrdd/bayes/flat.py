"""One small graph for all the models that use a kernel.

Compiling takes longer than sampling, and PyMC's graph changes with every covariate or random
slope. But most of our models are independent priors and a kernel that takes the variables end to
end. Their density is written here for one vector, with the priors in a table.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special, stats

from bayes_mrdd.bayes.kernel_op import KernelOp
from bayes_mrdd.bayes.priors import Prior
from bayes_mrdd.bayes.variables import shared
from bayes_mrdd.kernels import priors


class LogPrior(KernelOp):
    kernel = priors.log_density


@dataclass(frozen=True)
class _Likelihood:
    op: KernelOp
    data: list[TensorVariable]


def add_likelihood(op: KernelOp, **data: object) -> None:
    """Add a kernel of all the free variables of the model in context, in their order.

    Partial correlations reach it stretched over (-1, 1).
    """
    blocks = [getattr(v.tag, "stretched", v).ravel() for v in pm.modelcontext(None).free_RVs]
    inputs = [shared(name, value) for name, value in data.items()]
    potential = pm.Potential("likelihood", op(pt.concatenate(blocks), *inputs)[0])
    potential.tag.likelihood = _Likelihood(op, inputs)


def flat_density(
    model: pm.Model, shapes: list[tuple[int, ...]]
) -> tuple[TensorVariable, TensorVariable] | None:
    """The model's log density and the vector that it takes, or None if it has no such form."""
    likelihoods = [getattr(potential.tag, "likelihood", None) for potential in model.potentials]
    if model.observed_RVs or len(likelihoods) != 1 or likelihoods[0] is None:
        return None
    blocks = []
    for variable, shape in zip(model.free_RVs, shapes, strict=True):
        entries = _table_entries(variable.tag.prior)
        if entries is None:
            return None
        blocks.append(np.column_stack([np.resize(x, shape).ravel() for x in entries]))
    table = np.concatenate(blocks, dtype=float)
    is_real, is_correlation = table[:, 0] == priors.NORMAL, table[:, 0] == priors.BETA
    positive = shared("is_positive", ~is_real & ~is_correlation)

    values = pt.dvector("values")
    parameters = (
        shared("is_real", is_real) * values
        + positive * pt.exp(positive * values)
        + shared("is_correlation", is_correlation) * pt.tanh(values / 2)
    )
    log_prior = LogPrior()(values, shared("priors", table))[0]
    return log_prior + likelihoods[0].op(parameters, *likelihoods[0].data)[0], values


def _table_entries(prior: Prior) -> tuple[Any, ...] | None:
    match (None if prior.truncated else prior.family), prior.parameters:
        case "Normal", {"mu": mu, "sigma": sigma}:
            return priors.NORMAL, stats.norm.logpdf(0, scale=sigma), sigma, mu
        case "HalfNormal", {"sigma": sigma}:
            return priors.HALF_NORMAL, stats.halfnorm.logpdf(0, scale=sigma), sigma, 0
        case "HalfStudentT", {"nu": nu, "sigma": sigma}:
            return priors.HALF_STUDENT_T, np.log(2) + stats.t.logpdf(0, nu, 0, sigma), sigma, nu
        case "Exponential", {"scale": scale}:
            return priors.GAMMA, -np.log(scale), scale, 1
        case "Gamma", {"alpha": alpha, "beta": beta}:
            return priors.GAMMA, alpha * np.log(beta) - special.gammaln(alpha), 1 / beta, alpha
        case "PartialCorrelation", {"shape": shape}:
            return priors.BETA, -special.betaln(shape, shape), shape, 0
    return None
