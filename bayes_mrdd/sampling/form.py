"""A model as independent priors and a kernel: what NUTS samples, and what PyMC is shown."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayes_mrdd.sampling import prior_kernel
from bayes_mrdd.sampling.coordinates import Start
from bayes_mrdd.sampling.draws import Draws, Values
from bayes_mrdd.sampling.lazy import pm, pt
from bayes_mrdd.sampling.priors import Prior, lkj_parts
from bayes_mrdd.sampling.variables import free_variable, shared, with_coords


class Variable(NamedTuple):
    """A `stretched` one lies in (0, 1), and reaches the kernel as a correlation."""

    prior: Prior
    dims: tuple[str, ...]
    start: Start
    stretched: bool = False


class Form:
    """The kernel takes the variables end to end, in the order in which they were added.

    Attributes
    ----------
    derived
        Functions of the variables by name, which may be PyMC's or arrays of draws.
    covariance
        The SDs and the correlations of a matrix that very many sites inform, if there is one.
    """

    kernel: Callable[..., tuple[float, np.ndarray]]
    data: dict[str, np.ndarray]

    def __init__(self, **coords: Collection[Any]) -> None:
        self.coords = {dim: list(labels) for dim, labels in coords.items() if len(labels)}
        self.variables: dict[str, Variable] = {}
        self.derived: dict[str, Callable[[Mapping[str, Any]], Any]] = {}
        self.covariance: tuple[str, ...] = ()

    def add(
        self, name: str, prior: Prior, *, unit: Any, centre: Any = 0.0, dims: tuple[str, ...] = ()
    ) -> None:
        """Chains start about one `unit` from `centre`, or near `unit` if it is positive."""
        self.variables[name] = Variable(prior, dims, Start.of(prior.support, centre, unit))

    def add_correlations(
        self, prior: Prior, size: int, name: str = "correlation", dims: tuple[str, ...] = ("pair",)
    ) -> None:
        """The partial correlations of an LKJ matrix with `size` rows, as `name`_raw."""
        self.variables[f"{name}_raw"] = Variable(lkj_parts(prior, size), dims, Start(), True)

    def add_correlation(self, name: str, prior: Prior) -> None:
        """That of two variables, with `name` derived from it."""
        self.add_correlations(prior, 2, name, dims=())
        self.derived[name] = lambda v: 2 * v[f"{name}_raw"] - 1

    def add_variation(self) -> None:
        """The summary's rows that follow from the mean and the SD of the site effects."""
        self.derived["effect_var"] = lambda v: v["effect_sd"] ** 2
        self.derived["share_negative"] = lambda v: _upper_tail(v["effect"] / v["effect_sd"])

    def set_likelihood(self, kernel: Callable[..., Any], **data: Any) -> None:
        """Arrays are floats, but for unsigned integers, which are indices."""
        self.kernel = kernel
        self.data = {
            name: np.array(x, None if np.asarray(x).dtype.kind == "u" else float, order="C")
            for name, x in data.items()
        }

    def parameters(self, draws: Values) -> np.ndarray:
        """The kernel's, with one row a draw."""
        named = self.variables.items()
        blocks = (2 * draws[name] - 1 if x.stretched else draws[name] for name, x in named)
        return np.hstack([block.reshape(len(block), -1) for block in blocks])

    def places(self, *names: str) -> np.ndarray:
        """Where these variables stand among the kernel's parameters."""
        owners = np.repeat(list(self.variables), [math.prod(shape) for shape in self.shapes])
        return np.flatnonzero(np.isin(owners, names))

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [tuple(len(self.coords[dim]) for dim in x.dims) for x in self.variables.values()]

    def prior_table(self) -> np.ndarray | None:
        """For `prior_kernel`, or None if it lacks one of the priors."""
        blocks = []
        for (prior, _, _, stretched), shape in zip(
            self.variables.values(), self.shapes, strict=True
        ):
            family = "Correlation" if stretched else prior.family
            entries = prior_kernel.table_entries(family, prior.parameters)
            if entries is None or prior.truncated:
                return None
            blocks.append(np.column_stack([np.resize(x, shape).ravel() for x in entries]))
        return np.concatenate(blocks, dtype=float)

    def draws(self, values: list[np.ndarray]) -> Draws:
        """In their own units, from the unbounded values of variables whose priors are tabled."""
        found: dict[str, Any] = {}
        for (name, variable), x in zip(self.variables.items(), values, strict=True):
            positive = variable.prior.support[0] == 0
            found[name] = special.expit(x) if variable.stretched else np.exp(x) if positive else x
        draws: Draws = {name: (self.variables[name].dims, x) for name, x in found.items()}
        return draws | {name: ((), derive(found)) for name, derive in self.derived.items()}

    def priors_in_pymc(self) -> pm.Model:
        with with_coords(**self.coords) as model:
            for name, (prior, dims, start, _) in self.variables.items():
                free_variable(name, prior, unit=1.0, dims=dims).tag.start = start
            for name, derive in self.derived.items():
                pm.Deterministic(name, derive(model.named_vars))
        return model

    def in_pymc(self) -> pm.Model:
        with self.priors_in_pymc() as model:
            from bayes_mrdd.sampling.ops import KernelOp

            named = self.variables.items()
            blocks = [2 * model[name] - 1 if x.stretched else model[name] for name, x in named]
            parameters = pt.concatenate([block.ravel() for block in blocks])
            data = [shared(name, values) for name, values in self.data.items()]
            pm.Potential("likelihood", KernelOp(self.kernel)(parameters, *data)[0])
        return model


def _upper_tail(z: Any) -> Any:
    erfc = special.erfc if isinstance(z, np.ndarray) else pt.erfc
    return erfc(z / math.sqrt(2)) / 2
