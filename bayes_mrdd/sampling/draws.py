"""Draws of a model's variables, by name."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from bayes_mrdd.sampling.matrices import plain_correlations

# The dimensions of variables that belong to one part of the data.
LOCAL = {"site", "block", "cluster"}
# One draw of each of a model's variables.
Draw = Mapping[str, np.ndarray]
# Many draws of each, along the first axis.
Values = Mapping[str, np.ndarray]
# Each variable's dims and its draws, with chains and draws along the first axis.
Draws = dict[str, tuple[tuple[str, ...], np.ndarray]]


def partials(draw: Draw, name: str = "correlation") -> np.ndarray:
    """The partial correlations behind a matrix; none if the model has no such matrix."""
    return np.atleast_1d(2 * draw.get(f"{name}_raw", np.empty(0)) - 1)


def correlations(draws: Values, size: int, name: str = "correlation") -> np.ndarray:
    """Those below the diagonal of a matrix with `size` rows, from its partial correlations."""
    return plain_correlations(partials(draws, name), size)[..., *np.tril_indices(size, -1)]


def vector(draw: Draw, *names: str) -> np.ndarray:
    """The variables that the model has, end to end."""
    return np.concatenate([np.empty(0), *(np.ravel(draw[name]) for name in names if name in draw)])


def side_by_side(draws: Values, *names: str) -> np.ndarray:
    """(draws, entries): `vector` for many draws."""
    n = len(next(iter(draws.values())))
    return np.hstack([np.empty((n, 0)), *(draws[x].reshape(n, -1) for x in names if x in draws)])


def variation(mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator, *dims: str) -> Draws:
    """What follows from the mean and the SD of normal site effects."""
    found = {"effect_var": sd**2, "new_site_effect": rng.normal(mean, sd)}
    found["share_negative"] = special.ndtr(-mean / sd)
    return {name: (dims, x) for name, x in found.items()}


def values_of(draws: Draws) -> Values:
    return {name: values for name, (_, values) in draws.items()}
