"""Turn priors into PyMC variables, in graphs that data sets and models can share.

Every number that depends on the data is a shared variable and not a constant, so models of the same
form have the same graph, and are compiled once.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from bayes_mrdd.sampling.coordinates import Start
from bayes_mrdd.sampling.lazy import pm, pt, pytensor
from bayes_mrdd.sampling.priors import Prior, lkj_parts
from bayes_mrdd.support.errors import DataError


def shared(name: str, value: Any) -> pt.TensorVariable:
    """As floats, but for unsigned integers, which are indices."""
    is_index = np.asarray(value).dtype.kind == "u"
    return pytensor.shared(np.array(value, dtype=None if is_index else float), name=name)


def free_variable(
    name: str, prior: Prior, *, unit: Any = None, centre: Any = 0.0, dims: tuple[str, ...] = ()
) -> pt.TensorVariable:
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
    if unit is not None:
        variable.tag.start = Start.of(prior.support, centre, unit)
    return variable


def partial_correlations(
    prior: Prior,
    size: int,
    name: str = "correlation",
    dims: tuple[str, ...] = ("pair",),
    constant: bool = False,
) -> pt.TensorVariable:
    """Those of an LKJ matrix with `size` rows, in the kernel's order."""
    raw = lkj_parts(prior, size)
    return 2 * free_variable(f"{name}_raw", raw, unit=None if constant else 1.0, dims=dims) - 1


def with_coords(**coords: Collection[Any]) -> pm.Model:
    """A new model, with those of the dimensions that are not empty."""
    return pm.Model(coords={dim: list(labels) for dim, labels in coords.items() if len(labels)})
