"""A PyMC model that a user wrote or edited, in the place of one of a study's own."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
from pymc.printing import str_for_dist
from pytensor.tensor import TensorVariable

from bayes_mrdd.sampling.compat import quiet_compiler
from bayes_mrdd.sampling.draws import Draws, Values
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.nuts import compile_any, sample_compiled
from bayes_mrdd.sampling.observations import ObservationModel
from bayes_mrdd.sampling.priors import Prior, Priors
from bayes_mrdd.sampling.samplers import Sampler
from bayes_mrdd.sampling.settings import Settings
from bayes_mrdd.sampling.users_rows import UsersRows, evaluator
from bayes_mrdd.support.errors import DataError, needs_sites
from bayes_mrdd.support.progress import Progress
from bayes_mrdd.support.text import listing

_USES = {
    "effect_sd": "the cross-site SD and its plot",
    "site_effect": "sites(), the forest plot and the check of the sites' spread",
    "outcome": "predictive draws, their checks and loo",
    "new_site_effect": "the interval for a new site",
    "share_negative": "the share of sites with a negative effect",
}


@dataclass(frozen=True)
class UsersModel(Model):
    """`like` is the study's own model, whose sites and rows it shares."""

    is_users = True
    model: pm.Model
    like: Model

    @classmethod
    def of(cls, model: Any, like: Model) -> "UsersModel":
        if not isinstance(model, pm.Model):
            raise DataError(
                f"model must be a PyMC model, not a {type(model).__name__}. To choose one of the "
                "study's own, give its name first, as in fit('meta')."
            )
        if like.own_priors:
            raise DataError("A model of your own has its priors in it, so leave out priors=.")
        if like.is_flexible:
            raise DataError(
                "A model of your own has its site effects in it, so leave out site_effects=."
            )
        shared: Any = {x.name: getattr(like, x.name) for x in fields(Model)}
        made = cls(model, like, **shared | {"description": "Bayesian: a PyMC model of your own"})
        made._check()
        return made

    def __getstate__(self) -> bytes:
        # A PyMC model may hold functions that plain pickle cannot name.
        return cloudpickle.dumps({x.name: getattr(self, x.name) for x in fields(self)})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    @property
    def notes(self) -> list[str]:
        uses = _USES if len(self._sites) > 1 else {"outcome": _USES["outcome"]}
        needs = [f"{x!r} for {use}" for x, use in uses.items() if x not in self.model.named_vars]
        return [f"The model would need {'; '.join(needs)}."] if needs else []

    def default_priors(self) -> Priors:
        """Only to be shown."""
        words = {x: str_for_dist(x).partition("~")[2].strip() for x in self.model.free_RVs}
        return Priors({x.name: Prior(text, {}) for x, text in words.items()})

    def fast(self) -> pm.Model:
        return self.model

    def explicit(self) -> pm.Model:
        return self.model

    def complete(self, draws: Values, rng: np.random.Generator) -> Draws:
        free, derived = self.model.free_RVs, self.model.deterministics
        function, found = evaluator(free, derived), {}
        n = len(draws[free[0].name])
        each = [function({x.name: draws[x.name][i] for x in free}, rng) for i in range(n)]
        for x, values in zip(derived, zip(*each, strict=True), strict=True):
            found[x.name] = self._dims(x), np.array(values)
        if "effect_sd" in self.model.named_vars and "effect_var" not in self.model.named_vars:
            sd = found["effect_sd"][1] if "effect_sd" in found else draws["effect_sd"]
            found["effect_var"] = self._dims(self.model["effect_sd"]), sd**2
        return found

    def site_log_likelihood(self, draws: Values) -> np.ndarray:
        if "site_log_likelihood" not in draws:
            raise DataError(
                "Leaving out a site needs 'site_log_likelihood', a Deterministic with the site's "
                "own parameters integrated out, and the model has none. Use by='row'."
            )
        return draws["site_log_likelihood"]

    def observations(self) -> ObservationModel:
        outcome = self.model.named_vars.get("outcome")
        if outcome not in self.model.observed_RVs or outcome.ndim != 1:
            raise DataError(
                "This needs an observed 'outcome' with one entry a row; the model has none."
            )
        own = self.like.observations() if self.kept.has_rows else None
        return UsersRows(self.model, self.outcome, self._sites, own)

    @cached_property
    def _own(self) -> pm.Model:
        return self.like.fast()

    @cached_property
    def _sites(self) -> pd.Index:
        labels = self._own.coords.get("site") or self.kept.rows.sites.labels
        return pd.Index(labels, tupleize_cols=False)

    def _dims(self, variable: TensorVariable) -> tuple[str, ...]:
        effect = tuple(self._own.named_vars_to_dims.get("effect", ()))
        known = {"effect": effect, "effect_sd": effect, "site_effect": (*effect, "site")}
        known["site_log_likelihood"] = ("site",)
        declared = self.model.named_vars_to_dims.get(variable.name, [None] * variable.ndim)
        dims = tuple(x or f"{variable.name}_dim_{i}" for i, x in enumerate(declared))
        return known.get(variable.name, dims)

    def _labels(self, model: pm.Model) -> Mapping[str, Any]:
        own = {dim: x for dim, x in self._own.coords.items() if dim in ("site", "takeup")}
        return {dim: x for dim, x in model.coords.items() if x is not None} | own

    def _check(self) -> None:
        """Before sampling, so that no long run is lost."""
        model, sites = self.model, list(self._sites)
        named = {x.name: x for x in (*model.free_RVs, *model.deterministics)}
        if "effect" not in named:
            raise DataError(
                f"The model must name the mean effect 'effect'. It has {listing(named, 10)}."
            )
        if len(sites) == 1 and (by_site := named.keys() & {"site_effect", "site_log_likelihood"}):
            raise needs_sites(f"A model with {listing(sorted(by_site))}")
        labels = model.coords.get("site") if len(sites) > 1 else None
        if labels is not None and list(labels) not in (sites, list(range(len(sites)))):
            raise DataError(
                f"The model's sites ({listing(labels)}) are not those of {self.name!r} in order "
                f"({listing(sites)}). Take them from study.rows()['site'].cat.categories, or give "
                "the name of the study's model that yours is like."
            )
        read = "effect", "effect_sd", "site_effect", "site_log_likelihood"
        used = [named[x] for x in read if x in named]
        start = model.initial_point()
        values = model.replace_rvs_by_values(used)
        found = evaluator(model.value_vars, values)(start, np.random.default_rng(0))
        for variable, value in zip(used, found, strict=True):
            shape = tuple(len(self._own.coords[dim]) for dim in self._dims(variable))
            if np.shape(value) != shape:
                raise DataError(
                    f"{variable.name!r} must have the shape {shape}, not {np.shape(value)}."
                )

    def _sampler(self, settings: Settings) -> tuple[Sampler, Mapping[str, Any]]:
        model = self.fast()
        names = [x.name for x in model.free_RVs]
        Progress(settings.progress)("Compiling your model.")
        with quiet_compiler():
            compiled = None if model.discrete_value_vars else compile_any(model, names)

        def run(seed: int, target_accept: float) -> tuple[Draws, Values]:
            if compiled is None:
                found, statistics = _with_discrete_steps(model, settings, seed, target_accept)
            else:
                found, statistics = sample_compiled(compiled, settings, seed, target_accept)
            values = {x: np.concatenate(found[x.name].values) for x in model.free_RVs}
            return {x.name: (self._dims(x), values[x]) for x in values}, statistics

        return run, self._labels(model)


def _with_discrete_steps(
    model: pm.Model, settings: Settings, seed: int, target_accept: float
) -> tuple[Any, Values]:
    """nutpie has only NUTS, so PyMC assigns the steps."""
    sizes = {name: getattr(settings, name) for name in ("draws", "tune", "chains")}
    with quiet_compiler():
        trace = pm.sample(
            model=model,
            **sizes,
            cores=1,
            random_seed=seed,
            target_accept=target_accept,
            progressbar=settings.progress,
            compute_convergence_checks=False,
        )
    return trace.posterior, {"diverging": trace.sample_stats["diverging"].values}
