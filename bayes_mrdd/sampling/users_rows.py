"""The data that a user's PyMC model expects, read from its own graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.moments.means import mean as mean_of
from pymc.pytensorf import find_rng_nodes
from pytensor.graph import clone_replace
from pytensor.tensor import TensorVariable

from bayes_mrdd.sampling.compat import quiet_compiler
from bayes_mrdd.sampling.draws import LOCAL, Draw
from bayes_mrdd.sampling.observations import Distribution, ObservationModel
from bayes_mrdd.support.errors import DataError
from bayes_mrdd.support.text import listing

_BY_SITE = ("site_effect", "site_compliance")


def evaluator(
    given: Sequence[TensorVariable], outputs: Sequence[TensorVariable]
) -> Callable[[Draw, np.random.Generator], list[np.ndarray]]:
    """The outputs for one draw of the `given` variables. Any others that they need are drawn."""
    # These are a few NumPy calls, which would take far longer to compile than to run.
    interpreted = pytensor.compile.Mode(linker="py", optimizer=None)
    inputs = [x.type() for x in given]
    graph = clone_replace(list(outputs), dict(zip(given, inputs, strict=True)))
    seeds = {old: pytensor.shared(np.random.default_rng(0)) for old in find_rng_nodes(graph)}
    with quiet_compiler():
        function = pytensor.function(
            inputs, clone_replace(graph, seeds), mode=interpreted, on_unused_input="ignore"
        )

    def evaluate(draw: Draw, rng: np.random.Generator) -> list[np.ndarray]:
        for seed in seeds.values():
            seed.set_value(np.random.default_rng(rng.integers(2**63)), borrow=True)
        return function(*(np.asarray(draw[x.name], x.dtype) for x in given))

    return evaluate


@dataclass(frozen=True)
class _Drawn(Distribution):
    """A distribution known only by one replicate. Its `scale` only sets the residuals' units."""

    replicate: Any = None

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return self.replicate


class UsersRows(ObservationModel):
    """The responses are `outcome`, and before it any others that are observed in each row.

    `own` is the distribution of the study's model. Its rows serve if they are the same.
    """

    def __init__(
        self, model: pm.Model, outcome: str, sites: pd.Index, own: ObservationModel | None
    ) -> None:
        self._model, self.sites = model, sites
        seen = {
            x: np.asarray(model.rvs_to_values[x].eval(mode="FAST_COMPILE"))
            for x in model.observed_RVs
        }
        last = model["outcome"]
        others = [x for x in seen if x is not last and seen[x].shape == seen[last].shape]
        self._responses = [*others, last]
        self._seen = {x.name: values for x, values in seen.items()}
        self.observed = {outcome if x is last else x.name: seen[x] for x in self._responses}
        if own and _same_rows(seen[last], list(own.observed.values())[-1]):
            self.rows, self.unit = own.rows, own.unit
        # Flat priors cannot be drawn from, so those variables stay as they are.
        local = (x for x in model.free_RVs if LOCAL & {*model.named_vars_to_dims.get(x.name, ())})
        self._by_site = [
            x for x in local if "Flat" not in getattr(x.owner.op, "_print_name", [""])[0]
        ]

    def lacks(self, check: str) -> str:
        if self.rows is None and not (self.unit == "site" and check == "site_spread"):
            return "This needs the study's own rows, in the order of rows()."
        several = len(self._responses) > 1
        needs = {"site_spread": _BY_SITE[: 1 + several], "takeup_rates": _BY_SITE[1:]}
        needed = needs.get(check, ())
        if absent := [name for name in needed if name not in self._model.named_vars]:
            return f"This needs {listing(absent)} in the model."
        return (
            "This needs the sites' variables to have dims='site'."
            if needed and not self._by_site
            else ""
        )

    def new_sites(self, draw: Draw, rng: np.random.Generator) -> Draw:
        if not self._by_site:
            raise DataError("New sites need the sites' variables to have dims='site'.")
        names, function = self._new_sites
        return {**draw, **dict(zip(names, function(draw, rng), strict=True))}

    def distributions(self, draw: Draw, rng: np.random.Generator) -> dict[str, Distribution]:
        distributions: dict[str, Distribution] = {}
        found = iter(self._given_earlier({**draw, **self._seen}, rng))
        for name, mean, scale, replicate in zip(self.observed, found, found, found, strict=False):
            size = scale if np.all(scale > 0) else np.std(replicate - mean) or 1.0
            scale = np.broadcast_to(size, mean.shape)
            distributions[name] = _Drawn(mean, scale, replicate=replicate)
        return distributions

    def simulate(self, draw: Draw, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return dict(zip(self.observed, self._forward(draw, rng), strict=True))

    def log_likelihood(self, draw: Draw, rng: np.random.Generator) -> np.ndarray:
        return np.sum(self._densities({**draw, **self._seen}, rng), axis=0)

    def jumps(self, draw: Draw) -> dict[str, np.ndarray]:
        unknown = np.full((len(self.observed) - 1 or 1, len(self.sites)), np.nan)
        effect, compliance = (np.atleast_2d(draw.get(name, unknown)) for name in _BY_SITE)
        if len(self.observed) == 1:
            return dict.fromkeys(self.observed, effect[0])
        itt = (compliance * effect).sum(axis=0)
        return dict(zip(self.observed, [*compliance, itt], strict=True))

    @cached_property
    def _forward(self) -> Any:
        return evaluator(self._model.free_RVs, self._responses)

    @cached_property
    def _densities(self) -> Any:
        given = [*self._model.free_RVs, *self._model.observed_RVs]
        # PyMC warns that the other variables are random, but they are about to be given.
        logs = [pm.logp(x, self._seen[x.name], warn_rvs=False) for x in self._responses]
        return evaluator(given, logs)

    @cached_property
    def _given_earlier(self) -> Any:
        """Each response's mean, its scale or else zero, and a replicate."""
        outputs = []
        for x in self._responses:
            op = x.owner.op
            scale = op.dist_params(x.owner)[-1] if op.name in ("normal", "t") else pt.zeros(())
            try:
                centre = mean_of(x)
            except (NotImplementedError, TypeError):
                centre = support_point(x)
            outputs += [centre, scale, x.owner.clone().outputs[x.index]]
        return evaluator([*self._model.free_RVs, *self._model.observed_RVs], outputs)

    @cached_property
    def _new_sites(self) -> tuple[list[str], Any]:
        model = self._model
        drawn = [*self._by_site, *(x for x in model.deterministics if x.name in _BY_SITE)]
        given = [x for x in model.free_RVs if x not in self._by_site]
        return [x.name for x in drawn], evaluator(given, drawn)


def _same_rows(theirs: np.ndarray, ours: np.ndarray) -> bool:
    """The outcome may have been transformed, as by a logarithm, but not put in another order."""
    if theirs.shape != ours.shape:
        return False
    steps = np.diff(1.0 * theirs[np.argsort(ours)])
    return bool((steps >= 0).all() or (steps <= 0).all())
