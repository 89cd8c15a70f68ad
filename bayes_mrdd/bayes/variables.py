"""Turn priors into PyMC variables.

Every number that depends on the data is a shared variable and not a constant, so that models
of the same form have the same graph and share one compiled function.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_mrdd.bayes.coordinates import Start
from bayes_mrdd.bayes.priors import Prior
from bayes_mrdd.errors import DataError


def shared(name: str, value: Any) -> TensorVariable:
    return pytensor.shared(np.array(value, dtype=float), name=name)


def free_variable(
    name: str, prior: Prior, *, unit: Any, centre: Any = 0.0, dims: tuple[str, ...] = ()
) -> TensorVariable:
    """Add a variable to the model in context.

    Chains start about one `unit` from `centre`, or near `unit` if the variable is positive.
    Neither changes the posterior.
    """
    family = getattr(pm, prior.family, None)
    if family is None:
        raise DataError(
            f"PyMC has no {prior.family} distribution to use as the prior for {name!r}."
        )
    shape = tuple(len(pm.modelcontext(None).coords[dim]) for dim in dims)

    def number(role: str, value: Any) -> TensorVariable:
        is_vector = dims and np.ndim(value) > 0
        value = np.resize(value, shape) if is_vector else np.reshape(value, ())
        return shared(f"{name}_{role}", value)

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
    # PyMC samples a variable with no bound as it is, with one on a log scale, with two as a logit.
    starts = Start(centre, unit), Start(np.log(unit), positive=True), Start()
    variable.tag.start, variable.tag.prior = starts[len(bounds)], prior
    return variable


def partial_correlations(
    prior: Prior, size: int, name: str = "correlation", dims: tuple[str, ...] = ("pair",)
) -> TensorVariable:
    """Partial correlations, in the kernel's order, of an LKJ matrix with `size` rows.

    They are independent Beta variables stretched over (-1, 1); see Lewandowski, Kurowicka and
    Joe (2009).
    """
    n_given = np.tril_indices(size, -1)[1]
    shapes = np.squeeze(prior.parameters["eta"] + (size - 2 - n_given) / 2)
    shape = shared(f"{name}_prior_shape", shapes)
    raw = pm.Beta(f"{name}_raw", shape, shape, dims=dims or None)
    raw.tag.prior, raw.tag.stretched = Prior("PartialCorrelation", {"shape": shapes}), 2 * raw - 1
    return raw.tag.stretched


def add_derived(effect: TensorVariable, effect_sd: TensorVariable) -> None:
    """Add the summary's rows that follow from the mean and the SD of the site effects."""
    pm.Deterministic("effect_var", effect_sd**2)
    pm.Deterministic("share_negative", pt.erfc(effect / effect_sd / np.sqrt(2)) / 2)
