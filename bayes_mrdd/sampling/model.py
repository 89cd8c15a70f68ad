"""What every Bayesian model answers for, and how it is sampled."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph import vectorize_graph

from bayes_mrdd.data.kept import Kept
from bayes_mrdd.sampling.compat import let_arviz_read_trees, quiet_compiler
from bayes_mrdd.sampling.coordinates import whiten
from bayes_mrdd.sampling.laws import LOCAL, DataModel, Draw, Draws, Values, values_of
from bayes_mrdd.sampling.native import NativeModel, compile_model
from bayes_mrdd.sampling.nuts import run_nuts
from bayes_mrdd.sampling.predictive import stacked
from bayes_mrdd.sampling.priors import Priors, Spec
from bayes_mrdd.sampling.settings import Settings
from bayes_mrdd.support.progress import Progress

# From a seed and a target acceptance rate to draws and the sampler's statistics.
Sampler = Callable[[int, float], tuple[Draws, Values]]
# Tried in turn until a run has no divergences, unless the user sets a target.
_TARGET_ACCEPTS = (0.8, 0.99)


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A Bayesian model of a study's data. The study picks one by name, and sets these.

    Attributes
    ----------
    own_priors
        The user's, in place of some of the defaults.
    site_noise
        Whether each site has a residual variance of its own.
    estimands
        Further quantities, from the draws of all the others.
    """

    name: str = ""
    family: str = "gaussian"
    description: str = ""
    outcome: str = "outcome"
    site_noise: bool = False
    kept: Kept = field(default=Kept(None))
    own_priors: Mapping[str, Any] | None = None
    estimands: Callable[[Values, np.random.Generator], Draws] | None = None

    @cached_property
    def priors(self) -> Priors:
        return self.default_priors().replace(self.own_priors)

    @property
    def spec(self) -> Spec:
        return Spec(self.name, self.family, self.priors)

    @property
    def label(self) -> str:
        """What a fit of this model is called."""
        return self.name

    @property
    def noise(self) -> str:
        """The family; or "site" for a Gaussian one with a variance for each site."""
        return "site" if self.site_noise else self.family

    @property
    def notes(self) -> list[str]:
        return []

    @abstractmethod
    def default_priors(self) -> Priors: ...

    @abstractmethod
    def fast(self) -> pm.Model:
        """The model for NUTS, with the sites' own parameters integrated out."""

    @abstractmethod
    def explicit(self) -> pm.Model:
        """The same posterior, with nothing integrated out."""

    @abstractmethod
    def complete(self, draws: Values, rng: np.random.Generator) -> Draws:
        """Draws of what was integrated out, given draws of the fast model's variables."""

    @abstractmethod
    def site_log_likelihood(self, draws: Values) -> np.ndarray:
        """(draws, sites): the log of the factor by which each site multiplies the posterior."""

    @abstractmethod
    def law(self) -> DataModel:
        """The data that the model expects."""

    def sample(self, settings: Settings) -> xr.DataTree:
        let_arviz_read_trees()
        model, rng = self.fast(), np.random.default_rng(settings.seed)
        run = self._sampler(model, settings)
        started = time.perf_counter()
        targets = [settings.target_accept] if settings.target_accept else _TARGET_ACCEPTS
        for target in targets:
            draws, statistics = run(int(rng.integers(2**63)), target)
            if not statistics["diverging"].any():
                break
            if target != targets[-1]:
                Progress(settings.progress)(
                    "Some transitions diverged. Sampling again with smaller steps."
                )
        for further in filter(None, [self.complete, self.estimands]):
            draws |= further(values_of(draws), rng)
        attributes = {
            "seed": int(settings.seed),
            "tuning_steps": int(settings.tune),
            "target_accept": target,
            "sampling_time": time.perf_counter() - started,
            "inference_library": "nutpie",
            "inference_library_version": version("nutpie"),
        }
        return _tree(self._labels(model), draws, statistics, attributes)

    def draw_priors(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        """The variables that all sites share, as one chain."""
        let_arviz_read_trees()
        model = self.fast()
        dims = {v: tuple(model.named_vars_to_dims.get(v.name, ())) for v in model.free_RVs}
        shared = [v for v in dims if not LOCAL & set(dims[v])]
        with quiet_compiler():
            # Compiling would take far longer than these few draws do.
            values = pm.draw(shared, draws, random_seed=rng, mode="FAST_COMPILE")
        variables = {
            v.name: (
                ("chain", "draw", *dims[v]),
                np.reshape(x, (1, draws, *np.shape(x)[draws > 1 :])),
            )
            for v, x in zip(shared, values, strict=True)
        }
        labels = {dim: list(model.coords[dim]) for v in shared for dim in dims[v]}
        return xr.Dataset(variables, labels | {"chain": [0], "draw": np.arange(draws)})

    def _labels(self, model: pm.Model) -> Mapping[str, Any]:
        return model.coords

    def _sampler(self, model: pm.Model, settings: Settings) -> Sampler:
        say = Progress(settings.progress)
        native = compile_model(
            model, lambda: say("Compiling this form of model, once for all fits.")
        )
        # Once, and within the time that is recorded.
        prepare = cache(lambda: whiten(native, native.layout, native.mixing))

        def run(seed: int, target_accept: float) -> tuple[Draws, Values]:
            prepare()
            found, statistics = run_nuts(native, settings, seed, target_accept)
            positions = found["position"].values.reshape(-1, native.size)
            return _model_variables(model, native, positions), statistics

        return run

    def simulate_from_priors(self, rng: np.random.Generator) -> tuple[pd.DataFrame, Draw]:
        """The kept rows with simulated responses, and the parameters behind them."""
        law, draw = self.law(), {k: x[0] for k, x in stacked(self.draw_priors(1, rng)).items()}
        frame = self.kept.frame().iloc[self.kept.rows.places].reset_index(drop=True)
        for name, values in law.columns(law.new_sites(draw, rng), rng).items():
            frame[name] = values
        return frame, law.with_estimands(draw)


def _model_variables(model: pm.Model, native: NativeModel, positions: np.ndarray) -> Draws:
    """Free variables and deterministics in their own units, for all draws at once."""
    values = map(pytensor.tensor.as_tensor, native.values(positions))
    batched = dict(zip(model.value_vars, values, strict=True))
    variables = [*model.free_RVs, *model.deterministics]
    outputs = vectorize_graph(model.replace_rvs_by_values(variables), batched)
    # These are a few NumPy calls, which would take far longer to compile than to run.
    interpreted = pytensor.compile.Mode(linker="py", optimizer=None)
    results = pytensor.function([], outputs, mode=interpreted)()
    return {
        variable.name: (tuple(model.named_vars_to_dims.get(variable.name, ())), result)
        for variable, result in zip(variables, results, strict=True)
    }


def _tree(
    coords: Mapping[str, Any],
    draws: Draws,
    statistics: Mapping[str, np.ndarray],
    attributes: Mapping[str, object],
) -> xr.DataTree:
    sample_dims = ("chain", "draw")
    sample_shape = statistics["diverging"].shape
    labels = {dim: pd.Index(values, tupleize_cols=False) for dim, values in coords.items()}
    labels |= {dim: pd.RangeIndex(n) for dim, n in zip(sample_dims, sample_shape, strict=True)}

    def group(variables: Draws) -> xr.Dataset:
        used = {dim for dims, _ in variables.values() for dim in dims}
        coords = {dim: np.asarray(index) for dim, index in labels.items() if dim in used}
        return xr.Dataset(variables, coords, attributes)

    posterior = {
        name: (sample_dims + dims, values.reshape(sample_shape + values.shape[1:]))
        for name, (dims, values) in draws.items()
    }
    return xr.DataTree.from_dict(
        {
            "posterior": group(posterior),
            "sample_stats": group({name: (sample_dims, x) for name, x in statistics.items()}),
        }
    )
