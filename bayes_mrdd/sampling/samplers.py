"""The routes from a model to its draws, from the fastest to the one that uses no internals."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from bayes_mrdd.sampling.chart import charted
from bayes_mrdd.sampling.compat import InternalsMoved, quiet_compiler, using_internals
from bayes_mrdd.sampling.coordinates import Start, whiten
from bayes_mrdd.sampling.draws import Draws, Values
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.lazy import pm
from bayes_mrdd.sampling.native import NativeModel, compile_form
from bayes_mrdd.sampling.settings import Settings
from bayes_mrdd.support.errors import FallbackWarning
from bayes_mrdd.support.progress import Progress

# From a seed and a target acceptance rate to draws and the sampler's statistics.
Sampler = Callable[[int, float], tuple[Draws, Values]]


def sampler(form: Form | None, in_pymc: Callable[[], pm.Model], settings: Settings) -> Sampler:
    def announce() -> None:
        Progress(settings.progress)("Compiling this kind of model, once for all fits.")

    @cache
    def public(cause: str) -> Sampler:
        _say_once(cause)
        return _by_public_route(in_pymc(), settings)

    try:
        if form and (native := compile_form(form, announce)):
            native = charted(native, form) if form.covariance else native
            fast = _natively(native, form.draws, settings)
        else:
            model = in_pymc()
            with using_internals():
                from bayes_mrdd.sampling.graphs import compile_graph, draws_of

            fast = _natively(compile_graph(model, announce), partial(draws_of, model), settings)
    except InternalsMoved as error:
        return public(str(error))

    def run(seed: int, target_accept: float) -> tuple[Draws, Values]:
        try:
            return fast(seed, target_accept)
        except InternalsMoved as error:
            return public(str(error))(seed, target_accept)

    return run


def _natively(
    native: NativeModel, in_own_units: Callable[[list[np.ndarray]], Draws], settings: Settings
) -> Sampler:
    from bayes_mrdd.sampling.nuts import sample_native

    # Once, and within the time that is recorded.
    prepare = cache(lambda: whiten(native, native.layout, native.mixing))

    def run(seed: int, target_accept: float) -> tuple[Draws, Values]:
        prepare()
        positions, statistics = sample_native(native, settings, seed, target_accept)
        return in_own_units(native.values(positions)), statistics

    return run


def _by_public_route(model: pm.Model, settings: Settings) -> Sampler:
    from bayes_mrdd.sampling.nuts import compile_any, sample_compiled

    Progress(settings.progress)("Compiling the model.")
    dims = {x.name: model.named_vars_to_dims.get(x.name, ()) for x in model.unobserved_RVs}
    start = {}
    for variable in model.free_RVs:
        shape = [len(model.coords[dim]) for dim in dims[variable.name]]
        centre = np.resize(getattr(variable.tag, "start", Start()).centre, shape) * 1.0
        transform = model.rvs_to_transforms[variable]
        inputs = variable.owner.inputs
        start[variable] = transform.backward(centre, *inputs) if transform else centre
    with quiet_compiler():
        compiled = compile_any(model, list(dims), start)

    def run(seed: int, target_accept: float) -> tuple[Draws, Values]:
        found, statistics = sample_compiled(compiled, settings, seed, target_accept)
        return {x: (tuple(dims[x]), np.concatenate(found[x].values)) for x in dims}, statistics

    return run


@cache
def _say_once(cause: str) -> None:
    """It is no doubt about the result, so it is not recorded as one."""
    warnings.warn(
        f"bayes_mrdd cannot use its fast route with these versions of nutpie and PyTensor "
        f"({cause}). It samples the same model by their public one, which compiles for each "
        "fit. Please report this.",
        FallbackWarning,
        stacklevel=2,
    )
