"""Turn priors into PyMC variables, in graphs that data sets and models can share.

Every number that depends on the data is a shared variable and not a constant, so models of the same
form have the same graph, and are compiled once. Most of ours are independent priors and a kernel
that takes the variables end to end. `flat_density` writes all of those as one small graph.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special, stats

from bayes_mrdd.sampling import prior_kernel
from bayes_mrdd.sampling.coordinates import Start
from bayes_mrdd.sampling.kernel_op import KernelOp
from bayes_mrdd.sampling.priors import Prior
from bayes_mrdd.support.errors import DataError


def shared(name: str, value: Any) -> TensorVariable:
    """As floats, but for unsigned integers, which are indices."""
    is_index = np.asarray(value).dtype.kind == "u"
    return pytensor.shared(np.array(value, dtype=None if is_index else float), name=name)


def free_variable(
    name: str, prior: Prior, *, unit: Any = None, centre: Any = 0.0, dims: tuple[str, ...] = ()
) -> TensorVariable:
    """Add a variable to the model in context.

    Chains start about one `unit` from `centre`, or near `unit` if the variable is positive.
    Neither changes the posterior. With no `unit` it is an ordinary variable, made of constants.
    """
    family = getattr(pm, prior.family, None)
    if family is None:
        raise DataError(
            f"PyMC has no {prior.family} distribution to use as the prior for {name!r}."
        )
    shape = tuple(len(pm.modelcontext(None).coords[dim]) for dim in dims)

    def number(role: str, value: Any) -> Any:
        is_vector = dims and np.ndim(value) > 0
        value = np.resize(value, shape) if is_vector else np.reshape(value, ())
        return value if unit is None else shared(f"{name}_{role}", value)

    parameters = {key: number(f"prior_{key}", value) for key, value in prior.parameters.items()}
    bounds = {
        side: number(side, bound)
        for side, bound in zip(("lower", "upper"), prior.support, strict=True)
        if np.isfinite(bound)
    }
    if prior.truncated:
        variable = pm.Truncated(name, family.dist(**parameters), **bounds, dims=dims or None)
    else:
        variable = family(name, **parameters, dims=dims or None)
    variable.tag.prior = prior
    if unit is None:
        return variable
    # PyMC samples a variable with no bound as it is, with one on a log scale, with two as a logit.
    starts = Start(centre, unit), Start(np.log(unit), positive=True), Start()
    variable.tag.start = starts[len(bounds)]
    return variable


def partial_correlations(
    prior: Prior,
    size: int,
    name: str = "correlation",
    dims: tuple[str, ...] = ("pair",),
    constant: bool = False,
) -> TensorVariable:
    """Partial correlations, in the kernel's order, of an LKJ matrix with `size` rows.

    They are independent Beta variables stretched over (-1, 1); see Lewandowski, Kurowicka and
    Joe (2009).
    """
    n_given = np.tril_indices(size, -1)[1]
    shapes = np.squeeze(prior.parameters["eta"] + (size - 2 - n_given) / 2)
    shape = shapes if constant else shared(f"{name}_prior_shape", shapes)
    raw = pm.Beta(f"{name}_raw", shape, shape, dims=dims or None)
    raw.tag.prior, raw.tag.stretched = Prior("PartialCorrelation", {"shape": shapes}), 2 * raw - 1
    return raw.tag.stretched


def add_derived(effect: TensorVariable, effect_sd: TensorVariable) -> None:
    """Add the summary's rows that follow from the mean and the SD of the site effects."""
    pm.Deterministic("effect_var", effect_sd**2)
    pm.Deterministic("share_negative", pt.erfc(effect / effect_sd / np.sqrt(2)) / 2)


def with_coords(**coords: Collection[Any]) -> pm.Model:
    """A new model, with those of the dimensions that are not empty."""
    return pm.Model(coords={dim: list(labels) for dim, labels in coords.items() if len(labels)})


def add_likelihood(kernel: Callable[..., Any], **data: object) -> None:
    """Add a kernel of all the free variables of the model in context, in their order.

    Partial correlations reach it stretched over (-1, 1).
    """
    blocks = [getattr(v.tag, "stretched", v).ravel() for v in pm.modelcontext(None).free_RVs]
    op, inputs = KernelOp(kernel), [shared(name, value) for name, value in data.items()]
    potential = pm.Potential("likelihood", op(pt.concatenate(blocks), *inputs)[0])
    potential.tag.likelihood = op, inputs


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
    is_real, is_correlation = table[:, 0] == prior_kernel.NORMAL, table[:, 0] == prior_kernel.BETA
    positive = shared("is_positive", ~is_real & ~is_correlation)

    values = pt.dvector("values")
    parameters = (
        shared("is_real", is_real) * values
        + positive * pt.exp(positive * values)
        + shared("is_correlation", is_correlation) * pt.tanh(values / 2)
    )
    log_prior = KernelOp(prior_kernel.log_density)(values, shared("priors", table))[0]
    op, data = likelihoods[0]
    return log_prior + op(parameters, *data)[0], values


def _table_entries(prior: Prior) -> tuple[Any, ...] | None:
    match (None if prior.truncated else prior.family), prior.parameters:
        case "Normal", {"mu": mu, "sigma": sigma}:
            return prior_kernel.NORMAL, stats.norm.logpdf(0, scale=sigma), sigma, mu
        case "HalfNormal", {"sigma": sigma}:
            return prior_kernel.HALF_NORMAL, stats.halfnorm.logpdf(0, scale=sigma), sigma, 0
        case "HalfStudentT", {"nu": nu, "sigma": sigma}:
            return (
                prior_kernel.HALF_STUDENT_T,
                np.log(2) + stats.t.logpdf(0, nu, 0, sigma),
                sigma,
                nu,
            )
        case "Exponential", {"scale": scale}:
            return prior_kernel.GAMMA, -np.log(scale), scale, 1
        case "Gamma", {"alpha": alpha, "beta": beta}:
            return (
                prior_kernel.GAMMA,
                alpha * np.log(beta) - special.gammaln(alpha),
                1 / beta,
                alpha,
            )
        case "PartialCorrelation", {"shape": shape}:
            return prior_kernel.BETA, -special.betaln(shape, shape), shape, 0
    return None
