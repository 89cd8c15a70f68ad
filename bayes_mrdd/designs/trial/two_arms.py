"""The models and the estimators of one arm against the control."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.data.site_effects import SiteEffects
from bayes_mrdd.designs.trial import checks
from bayes_mrdd.designs.trial.estimands import population_means
from bayes_mrdd.designs.trial.reference import ESTIMATORS, RANDOM, TrialFits
from bayes_mrdd.designs.trial.results import ESTIMANDS, TrialEstimate, TrialFit
from bayes_mrdd.multilevel.family_data import FamilyRegression, check_outcome
from bayes_mrdd.multilevel.linear import Linear
from bayes_mrdd.multilevel.two_part import family_model
from bayes_mrdd.reference import least_squares
from bayes_mrdd.reference.intervals import INTERVALS, make_interval
from bayes_mrdd.reference.reml import fit_reml
from bayes_mrdd.reference.solution import Solution
from bayes_mrdd.results.display import COLUMNS
from bayes_mrdd.results.estimate import MixedEstimate, Pending
from bayes_mrdd.results.provenance import StudyFacts
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.study import pooling, robust
from bayes_mrdd.study.assignment import ByLottery
from bayes_mrdd.study.facts import facts_of, warn_of_few_sites
from bayes_mrdd.study.fitting import Plan
from bayes_mrdd.study.identification import check_regression
from bayes_mrdd.support.errors import DataError, listening, needs_sites
from bayes_mrdd.support.text import sizes

POOLED = "fixed intercepts, one effect, a residual variance for each arm"
_FIXED = ("firc", "pooled")
# The others estimate a mean effect as it is, and leave the moderators out.
_MODERATED = ("firc", "rirc", "ricc", "ML-RIRC", "ML-FIRC", "meta", "moments")
# These have interactions of their own with moderators of people.
_OF_PEOPLE = ("firc", "ricc", "pooled", "ML-FIRC")


class TwoArms:
    def __init__(self, study: ByLottery) -> None:
        self.study, self.fits = study, fits_of(study)

    def model(self, name: str, family: str) -> Model:
        fits, study = self.fits, self.study
        sites = fits.rows.populations, fits.rows.moderators.values
        estimands = partial(population_means, *sites) if study.has_sites else None
        fits.refuse(name)
        if name == "rirc" and fits.rows.people:
            raise DataError("'rirc' takes no moderators that describe people. Use 'firc'.")
        if family == "gaussian":
            regression = fits.for_model(name).with_random_interactions()
            return Linear(regression, name not in _FIXED, estimands=estimands)
        check_outcome(study.kept.rows.outcome, study.outcome, family)
        regression = fits.regression.with_random(*RANDOM[name])
        regression = regression if family == "bernoulli" else fits.for_model(name)
        data = FamilyRegression(study.kept.rows, regression, family, name in _FIXED)
        return family_model(data, estimands=estimands)

    def plan(self, name: str) -> Plan:
        facts = self.facts(name)
        if name == "ricc":
            facts = facts.with_doubt(checks.one_effect(facts.heterogeneity))
        elif self.study.has_sites and not facts.moderators:
            facts = facts.with_notes(checks.SAME_SUPER_POPULATIONS)
        return Plan(TrialFit, facts)

    def solve(self, name: str, options: dict[str, str]) -> Pending:
        if name == "meta":
            return pooling.meta_estimate(self._site_effects, self.facts(name), **options)
        if name == "moments":
            parts = pooling.by_moments(self.study, self.facts)
            return partial(MixedEstimate, name, robust.ESTIMATOR, *parts)
        if name == "pooled":
            estimator, found = f"pooled by REML: {POOLED}", fit_reml(self.fits.for_model(name))
            return partial(MixedEstimate, name, estimator, self.facts(name), found, None)
        fits, estimand = self.fits, ESTIMATORS[name].estimand
        estimator, hybrid = self.describe(name, options), options.get("singletons") == "hybrid"
        solution = fits.blocks.hybrid() if hybrid else fits.solve(name)
        facts, limits = self.facts(name), None
        if np.isnan(solution.effect.se) and options.get("singletons") == "conservative":
            solution = fits.blocks.conservative(estimand.removeprefix("fp_"))
            if len(fits.rows.blocks.labels) > 1:
                facts = facts.with_notes(checks.conservative(fits))
        if np.isnan(solution.effect.se):
            facts = facts.with_doubt(checks.no_standard_error(name, fits))
        if "interval" in options:
            limits = make_interval(options["interval"], solution, self.raw_effects[0])
        return partial(TrialEstimate, name, estimator, facts, solution, limits, estimand)

    def describe(self, name: str, options: dict[str, str]) -> str:
        """One of the 15 estimators."""
        (estimand, words, _), rows = ESTIMATORS[name], self.fits.rows
        by_unit = rows.clusters or rows.given_weights is not None
        if by_unit and estimand.startswith("fp") and name != "ML-RICC":
            se = "a CR2 SE by cluster" if rows.clusters else "an HC2 SE"
            words = re.sub(r"(, with an? \w+ SE)?$", f", with {se}", words, count=1)
        if options.get("singletons") == "hybrid":
            words += ", with a hybrid SE"
        if "interval" in options:
            words += f". Interval for effect_sd: {INTERVALS[options['interval']]}"
        return f"{name}: {words}"

    def estimators(self, arm: Any) -> pd.DataFrame:
        if arm is not None:
            raise DataError("arm= is for a trial of several arms, and this has two.")
        return self._estimators.copy()

    @cached_property
    def _estimators(self) -> pd.DataFrame:
        return self.table_of(self.fits.solve)

    def table_of(self, solve: Callable[[str], Solution]) -> pd.DataFrame:
        """The 15 estimates, without their limits."""
        rows: dict[tuple[str, str], dict[str, object]] = {}
        for name in sorted(ESTIMATORS, key=lambda x: list(ESTIMANDS).index(ESTIMATORS[x].estimand)):
            row = rows[ESTIMATORS[name].estimand, name] = {"note": ""}
            try:
                with listening() as heard:
                    solution = solve(name)
            except DataError as error:
                row["note"] = str(error)
                continue
            row |= zip(("estimate", "se", "df"), solution.effect, strict=True)
            row["effect_sd"] = np.nan if solution.effect_sd is None else solution.effect_sd
            doubts = list(heard)
            if np.isnan(solution.effect.se):
                doubts.append(checks.no_standard_error(name, self.fits))
            row["note"] = " ".join(doubts)
        index = pd.MultiIndex.from_tuples(rows, names=["estimand", "estimator"])
        return pd.DataFrame(rows.values(), index, [*COLUMNS, "df", "effect_sd", "note"])

    @cached_property
    def raw_effects(self) -> tuple[SiteEffects | None, list[str]]:
        return pooling.if_any(lambda: self._site_effects) if self.study.has_sites else (None, [])

    def facts(self, name: str) -> StudyFacts:
        regression, (effects, notes) = self.fits.regression, self.raw_effects
        study, moderators = self.study, regression.moderators
        if moderators.names and name not in _MODERATED:
            notes = [*notes, "This estimator averages over the moderators, and leaves them out."]
            moderators = moderators.none()
        effects = effects and replace(effects, moderators=moderators)
        if name in (*_MODERATED, "ML-RICC") and name != "moments":
            notes = [*notes, *checks.on_models(self.fits, effects)]
        notable = pooling.a_tenth(regression.outcome_sd)
        about = {"moderators": moderators.names, "notable_sd": notable}
        finite = name in ESTIMATORS and ESTIMATORS[name].estimand.startswith("fp")
        errors = None if name in _OF_PEOPLE else study.errors(between_sites=not finite)
        description = f"{describe_design(study)}."
        facts = facts_of(study, description, study.sizes, (effects, notes), errors, **about)
        return facts if finite else warn_of_few_sites(facts, len(study.sizes))

    @cached_property
    def _site_effects(self) -> SiteEffects:
        if not self.study.has_sites:
            raise needs_sites("'meta'")
        return least_squares.with_pooled_slopes(self.fits.for_model("firc"))


def fits_of(study: ByLottery) -> TrialFits:
    fits = TrialFits(rows := study.kept.selected, study.outcome)
    check_regression(fits.regression, study.outcome, "block" if rows.nested else "site")
    return fits


def describe_design(study: ByLottery) -> str:
    design = study.design
    blocks = 0 if design.block is None else len(study.kept.selected.blocks.labels)
    words = design.describe(f"Trial of {design.outcome!r}")
    return f"{words}: {sizes(study.n, len(study.sizes), study.n_clusters, blocks)}"
