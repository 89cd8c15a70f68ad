"""Sample a model, and gather its draws in the layout that ArviZ reads."""

import sys
import time
from collections.abc import Mapping
from importlib.metadata import version
from typing import Protocol

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph import vectorize_graph

from bayes_mrdd.bayes.compat import let_arviz_read_trees
from bayes_mrdd.bayes.coordinates import whiten
from bayes_mrdd.bayes.native import NativeModel, compile_model
from bayes_mrdd.bayes.nuts import run_nuts
from bayes_mrdd.bayes.settings import Settings

# Each variable's dims and its draws, with chains and draws along the first axis.
Draws = dict[str, tuple[tuple[str, ...], np.ndarray]]

# Tried in turn until a run has no divergences, unless the user sets a target.
_TARGET_ACCEPTS = (0.8, 0.99)


class Builder(Protocol):
    def build(self) -> pm.Model:
        """The model for NUTS, with the sites' own parameters integrated out."""

    def complete(self, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Draws:
        """Draws of what was integrated out, given draws of the model's variables."""

    def site_log_likelihood(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """(draws, sites): the log of the factor by which each site multiplies the posterior."""


def sample_posterior(builder: Builder, settings: Settings) -> xr.DataTree:
    def say(message: str) -> None:
        if settings.progress:
            print(message, file=sys.stderr, flush=True)

    let_arviz_read_trees()
    model = builder.build()
    native = compile_model(model, lambda: say("Compiling this form of model, once for all fits."))
    rng = np.random.default_rng(settings.seed)
    started = time.perf_counter()
    whiten(native, native.layout, native.mixing)
    targets = [settings.target_accept] if settings.target_accept else _TARGET_ACCEPTS
    for target in targets:
        positions, statistics = run_nuts(native, settings, int(rng.integers(2**63)), target)
        if not statistics["diverging"].any():
            break
        if target != targets[-1]:
            say("Some transitions diverged. Sampling again with smaller steps.")

    draws = _model_variables(model, native, positions.reshape(-1, native.size))
    draws |= builder.complete({name: values for name, (_, values) in draws.items()}, rng)
    attributes = {
        "seed": int(settings.seed),
        "tuning_steps": int(settings.tune),
        "target_accept": target,
        "sampling_time": time.perf_counter() - started,
        "inference_library": "nutpie",
        "inference_library_version": version("nutpie"),
    }
    return _tree(model, draws, statistics, attributes)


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
    model: pm.Model,
    draws: Draws,
    statistics: Mapping[str, np.ndarray],
    attributes: Mapping[str, object],
) -> xr.DataTree:
    sample_dims = ("chain", "draw")
    sample_shape = statistics["diverging"].shape
    labels = {dim: pd.Index(values, tupleize_cols=False) for dim, values in model.coords.items()}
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
