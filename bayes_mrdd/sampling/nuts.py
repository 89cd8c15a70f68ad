"""Run nutpie on a compiled model. Only this file knows nutpie's internals."""

import dataclasses
from functools import cache
from typing import Any

import numba
import numpy as np
import nutpie
import pymc as pm
from nutpie.compile_pymc import CompiledPyMCModel

from bayes_mrdd.sampling.native import NativeModel
from bayes_mrdd.sampling.settings import Settings

# nutpie's names for its statistics, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


def run_nuts(
    model: NativeModel | CompiledPyMCModel, settings: Settings, seed: int, target_accept: float
) -> tuple[Any, dict[str, np.ndarray]]:
    """The draws, of a native model as `position`, and the statistics as (chains, draws)."""
    sampler = nutpie.sample(
        _for_nutpie(model) if isinstance(model, NativeModel) else model,
        draws=int(settings.draws),
        tune=int(settings.tune),
        chains=int(settings.chains),
        cores=int(min(settings.cores, settings.chains)),
        seed=seed,
        target_accept=target_accept,
        progress_bar=settings.progress,
        save_warmup=False,
        # A blocking call would answer Ctrl-C with a partial trace, as if it had finished.
        blocking=False,
    )
    try:
        trace = sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    statistics = {ours: trace["sample_stats"][name].values for name, ours in _STATISTICS.items()}
    return trace["posterior"], statistics


def compile_any(model: pm.Model) -> CompiledPyMCModel:
    """By nutpie, for the free variables. It cannot take every kind of label, so gets none."""
    # A slope in the user's units can be far under 1, and a chain jittered by that may never return.
    dims = model.named_vars_to_dims
    jittered = {
        x for x in model.free_RVs if not {"covariate", "moderator"} & {*dims.get(x.name, ())}
    }
    names = [x.name for x in model.free_RVs]
    compiled = nutpie.compile_pymc_model(model, var_names=names, jitter_rvs=jittered)
    numbered = {
        dim: [str(i) for i in range(len(labels))] for dim, labels in compiled.coords.items()
    }
    return dataclasses.replace(compiled, _coords=numbered)


def _for_nutpie(model: NativeModel) -> CompiledPyMCModel:
    size = model.size
    known = {
        "compiled_logp_func": model.log_density,
        "compiled_expand_func": _keep_position(),
        "initial_point_func": lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
        "user_data": model.table,
        "shared_data": dict(enumerate(model.arrays)),
        "n_expanded": size,
        "shape_info": (["position"], [slice(size)], [(size,)]),
        "dims": {"position": ("unconstrained_parameter",)},
        "_coords": {"unconstrained_parameter": [str(i) for i in range(size)]},
        "_n_dim": size,
    }
    # The other fields differ between nutpie's versions and play no part in sampling.
    fields: dict[str, Any] = {
        field.name: known.get(field.name) for field in dataclasses.fields(CompiledPyMCModel)
    }
    return CompiledPyMCModel(**fields)


def _copy(size: int, _: int, position: Any, out: Any, data: Any) -> int:
    for i in range(size):
        out[i] = position[i]
    return 0


@cache
def _keep_position() -> Any:
    doubles = numba.types.CPointer(numba.float64)
    signature = numba.int64(numba.int64, numba.int64, doubles, doubles, numba.types.voidptr)
    return numba.cfunc(signature, cache=True)(_copy)
