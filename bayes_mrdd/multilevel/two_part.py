"""The Bayesian model of an outcome with zeros and a long right tail.

A logit model says whether a row has an amount, and a model of logarithms how large it is. Each is a
multilevel regression of its own, whose variables are named "chance::..." or "amount::...".
The amounts' distribution sets how they are weighted, but each arm's mean comes from `smearing.py`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayes_mrdd.data.rows import Rows
from bayes_mrdd.multilevel import amounts, explicit, family_kernel
from bayes_mrdd.multilevel.family import Family
from bayes_mrdd.multilevel.family_data import FamilyRegression
from bayes_mrdd.multilevel.observations import LinearRows
from bayes_mrdd.multilevel.outcome_units import effects_on_the_mean
from bayes_mrdd.multilevel.smearing import compress_tails, log_smearing
from bayes_mrdd.sampling.draws import Draw, Draws, Values, values_of, vector
from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.lazy import pm, pt
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.observations import Distribution, ObservationModel
from bayes_mrdd.sampling.priors import Priors
from bayes_mrdd.support.text import listing


def family_model(data: FamilyRegression, **more: Any) -> Model:
    return (TwoPart if data.family == "two_part" else Family)(data, **more)


@dataclass(frozen=True)
class TwoPart(Model):
    """An outcome with no zeros has no chance to model."""

    data: FamilyRegression

    @property
    def notes(self) -> list[str]:
        notes = [] if "chance" in self._defaults else ["No outcome is zero, so there is one part."]
        used = self._rows.covariates.names
        if compressed := [x for x in self.data.rows.covariates.names if x not in used]:
            notes.append(
                f"Long-tailed covariates enter on a log-like scale (asinh): {listing(compressed)}. "
                "Their slopes, and any priors on those, are on that scale."
            )
        return notes

    def default_priors(self) -> Priors:
        priors = {name: part.priors for name, part in self._defaults.items()}
        return Priors(_joined(priors), _joined({name: x.labels for name, x in priors.items()}))

    def observations(self) -> TwoPartRows:
        return TwoPartRows({name: part.observations() for name, part in self._parts.items()})

    def form(self) -> Form:
        parts = self._parts
        form = Form(**parts["amount"].coords)
        # The sampler's coordinates want the shared variables first.
        for add in (Family.add_shared, Family.add_local):
            for name, part in parts.items():
                add(part, form, f"{name}::")
        arrays = _joined({name: part.data.arrange() for name, part in parts.items()})
        if len(parts) == 1:
            form.set_likelihood(family_kernel.log_likelihood, **arrays)
        else:
            owned = {x: [name for name in form.variables if name.startswith(x)] for x in parts}
            places = {f"of_{x}": form.places(*owned[x]).astype(np.uint32) for x in parts}
            form.set_likelihood(family_kernel.two_part_log_likelihood, **places, **arrays)
        return form

    def explicit(self) -> pm.Model:
        amount, predictors = self._parts["amount"], {"chance": pt.constant(amounts.CERTAIN)}
        observations = amount.observations()
        model, inputs = explicit.model_with_data(observations, amount.priors, amount.coords)
        with model:
            for name, part in self._parts.items():
                with pm.Model(name):
                    own = part.observations()
                    predictors[name] = explicit.linear_predictor(own, part.priors, inputs)
                    sigma = explicit.residual_sd(inputs) if part is amount else None
            q = amounts.q_of(model["amount::tail_lightness"], sigma)
            amounts.observe(self.data.rows.outcome, *predictors.values(), sigma, q)
            explicit.add_effects_on_the_mean(self.data.rows, self._on_the_mean)
        return model

    def complete(self, draws: Values, rng: np.random.Generator) -> Draws:
        found = {x: part.site_coefficients(_of(x, draws)) for x, part in self._parts.items()}
        completed = _joined(found)
        return completed | self._on_the_mean({**draws, **values_of(completed)}, rng)

    def site_log_likelihood(self, draws: Values) -> np.ndarray:
        rows, seen = self.data.rows, self.data.rows.outcome > 0
        of_logs = sum(x.site_log_likelihood(_of(name, draws)) for name, x in self._parts.items())
        return of_logs - np.bincount(rows.sites.codes, np.log(np.where(seen, rows.outcome, 1)))

    def _on_the_mean(self, draws: Values, rng: np.random.Generator) -> Draws:
        parts = {name: part.part(_of(name, draws)) for name, part in self._parts.items()}
        amount, (control, treated) = parts["amount"], self._log_smearing(draws, rng).T[..., None]
        lines = amount.typical, amount.actual
        typical, actual = ((level + control, effect + treated - control) for level, effect in lines)
        of_means = replace(amount, typical=typical, actual=actual)
        return effects_on_the_mean(self._rows, parts.get("chance"), of_means, rng)

    def _log_smearing(self, draws: Values, rng: np.random.Generator) -> np.ndarray:
        """(draws, arms)."""
        fitted, found = self.observations(), []
        sigmas = np.column_stack([draws["amount::sigma_control"], draws["amount::sigma_treated"]])
        q = amounts.q_of(draws["amount::tail_lightness"][:, None], sigmas)
        for i, noise in enumerate(amounts.draw_noise(sigmas, q, rng)):
            logit, location = fitted.predictors({name: x[i] for name, x in draws.items()})
            chance, size = special.expit(logit), np.exp(location)
            found.append(log_smearing(self._rows, chance, size, noise, rng))
        return np.array(found)

    @cached_property
    def _rows(self) -> Rows:
        # The priors of a saved fit name the covariates as it used them.
        as_given = getattr(self.own_priors, "labels", {}).get("amount::covariate_slope", ())
        rows = self.data.rows
        return replace(rows, covariates=compress_tails(rows.covariates, as_given))

    @cached_property
    def _defaults(self) -> dict[str, Family]:
        rows, parts = self._rows, {}
        # The arms' spreads are part of their means, so each has its own.
        regression = rows.regression(by_arm=True).with_random(*self.data.regression.terms.random)
        data = replace(self.data, rows=rows, regression=regression)
        if not rows.outcome.all():
            any_amount = replace(rows, outcome=1.0 * (rows.outcome > 0))
            parts["chance"] = replace(data, rows=any_amount, family="bernoulli")
        parts["amount"] = replace(data, family="amount")
        return {name: Family(part, outcome=self.outcome) for name, part in parts.items()}

    @cached_property
    def _parts(self) -> dict[str, Family]:
        parts = self._defaults.items()
        return {name: replace(part, own_priors=_of(name, self.priors)) for name, part in parts}


class TwoPartRows(ObservationModel):
    def __init__(self, parts: Mapping[str, LinearRows]) -> None:
        self._parts, amount = parts, parts["amount"]
        self.observed, self.sites, self.rows = amount.observed, amount.sites, amount.rows
        self.has_zeros = "chance" in parts

    def new_sites(self, draw: Draw, rng: np.random.Generator) -> Draw:
        """`site_effect` stays, as a site's effect and its noise both follow from its level."""
        fresh = {name: part.new_sites(_of(name, draw), rng) for name, part in self._parts.items()}
        return {**draw, **_joined(fresh)}

    def predictors(self, draw: Draw) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log odds of an amount, and the location of its logarithm."""
        found = {name: part.predictor(_of(name, draw)) for name, part in self._parts.items()}
        return found.get("chance", np.full(len(found["amount"]), amounts.CERTAIN)), found["amount"]

    def distributions(self, draw: Draw, rng: np.random.Generator) -> dict[str, Distribution]:
        logit, location = self.predictors(draw)
        sigmas = vector(draw, "amount::sigma_control", "amount::sigma_treated")
        q = amounts.q_of(draw["amount::tail_lightness"], sigmas)
        arm = 1 * self._parts["amount"].rows.treated
        fitted = amounts.TwoPartDistribution.of(np.maximum(logit, -30), location, sigmas, q, arm)
        return dict.fromkeys(self.observed, fitted)


def _of(part: str, values: Mapping[str, Any]) -> dict[str, Any]:
    prefix = f"{part}::"
    return {name.removeprefix(prefix): x for name, x in values.items() if name.startswith(prefix)}


def _joined(parts: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    return {f"{part}::{name}": x for part, values in parts.items() for name, x in values.items()}
