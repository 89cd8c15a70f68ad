"""Run nutpie. Only this file knows its internals, and it needs none for a PyMC model."""

from __future__ import annotations

import dataclasses
from functools import cache
from typing import Any

import numba
import numpy as np
import nutpie
import pyarrow

from bayes_mrdd.sampling.compat import using_internals
from bayes_mrdd.sampling.draws import Values
from bayes_mrdd.sampling.lazy import pm
from bayes_mrdd.sampling.native import NativeModel
from bayes_mrdd.sampling.settings import Settings
from bayes_mrdd.support.compiling import c_function, name_of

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


def sample_native(
    model: NativeModel, settings: Settings, seed: int, target_accept: float
) -> tuple[np.ndarray, Values]:
    """The positions, with the chains end to end, and the statistics as (chains, draws)."""

    def column(chains: list[Any], name: str) -> list[Any]:
        return [pyarrow.array(chain.column(name))[-settings.draws :] for chain in chains]

    with using_internals():
        # nutpie's own conversion to ArviZ would take a fifth of the time of a usual fit.
        trace = _run(_for_nutpie(model), settings, seed, target_accept, return_raw_trace=True)
        draws, statistics = trace.get_arrow_trace()
        by_chain = column(draws, "position")
        found = {ours: column(statistics, name) for name, ours in _STATISTICS.items()}
    positions = np.concatenate([x.flatten() for x in by_chain]).reshape(-1, model.size)
    return positions, {name: np.array([x.to_numpy(False) for x in y]) for name, y in found.items()}


def sample_compiled(
    compiled: Any, settings: Settings, seed: int, target_accept: float
) -> tuple[Any, Values]:
    """Of a model from `compile_any`: the draws by name, and the statistics."""
    trace = _run(compiled, settings, seed, target_accept)
    found = trace["sample_stats"]
    statistics = {x: found[name].values for name, x in _STATISTICS.items() if name in found}
    return trace["posterior"], statistics


def _run(model: Any, settings: Settings, seed: int, target_accept: float, **more: Any) -> Any:
    sampler = nutpie.sample(
        model,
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
        **more,
    )
    try:
        return sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise


def compile_any(model: pm.Model, names: list[str], start: dict[str, Any] | None = None) -> Any:
    """By nutpie, to record the variables `names`. It cannot take every label, so gets none."""
    # A slope in the user's units can be far under 1, and a chain jittered by that may never return.
    dims = model.named_vars_to_dims
    of_slopes = {"covariate", "moderator"}
    jittered = {x for x in model.free_RVs if of_slopes.isdisjoint(dims.get(x.name, ()))}
    options = {"initial_points": start, "jitter_rvs": set()} if start else {"jitter_rvs": jittered}
    compiled = nutpie.compile_pymc_model(model, var_names=names, **options)
    if "_coords" not in vars(compiled):
        return compiled
    numbered = {
        dim: [str(i) for i in range(len(labels))] for dim, labels in compiled.coords.items()
    }
    return dataclasses.replace(compiled, _coords=numbered)


def _for_nutpie(model: NativeModel) -> Any:
    from nutpie.compile_pymc import CompiledPyMCModel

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
    names = [field.name for field in dataclasses.fields(CompiledPyMCModel)]
    fields: dict[str, Any] = {name: known.get(name) for name in names}
    return CompiledPyMCModel(**fields)


def _copy(size: int, _: int, position: Any, out: Any, data: Any) -> int:
    for i in range(size):
        out[i] = position[i]
    return 0


@cache
def _keep_position() -> Any:
    doubles = numba.types.CPointer(numba.float64)
    signature = numba.int64(numba.int64, numba.int64, doubles, doubles, numba.types.voidptr)
    return c_function(_copy, signature, name_of(_copy))
