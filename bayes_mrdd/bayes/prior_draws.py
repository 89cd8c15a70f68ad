"""Draws from a model's priors."""

import numpy as np
import pymc as pm
import xarray as xr

from bayes_mrdd.bayes.compat import let_arviz_read_trees, quiet_compiler


def draw_priors(model: pm.Model, draws: int, rng: np.random.Generator) -> xr.Dataset:
    """The variables that all sites share, as one chain."""
    let_arviz_read_trees()
    dims = {v: tuple(model.named_vars_to_dims.get(v.name, ())) for v in model.free_RVs}
    shared = [v for v in dims if not {"site", "block"} & set(dims[v])]
    with quiet_compiler():
        # Compiling would take far longer than these few draws do.
        values = pm.draw(shared, draws, random_seed=rng, mode="FAST_COMPILE")
    variables = {
        v.name: (("chain", "draw", *dims[v]), np.reshape(x, (1, draws, *np.shape(x)[draws > 1 :])))
        for v, x in zip(shared, values, strict=True)
    }
    labels = {dim: list(model.coords[dim]) for v in shared for dim in dims[v]}
    return xr.Dataset(variables, labels | {"chain": [0], "draw": np.arange(draws)})
