"""A multilevel regression discontinuity whose running variable is a test score."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pandas as pd

from bayes_mrdd.data.columns import MissingCodes
from bayes_mrdd.data.kept import Kept
from bayes_mrdd.data.roster import Roster
from bayes_mrdd.data.rows import ScoreTerms
from bayes_mrdd.data.sites import Sites
from bayes_mrdd.data.window import read_rule
from bayes_mrdd.designs.latent.design import LatentDesign
from bayes_mrdd.designs.latent.item_posterior import ItemPosterior
from bayes_mrdd.designs.latent.parameters import BY_SITE
from bayes_mrdd.designs.latent.placebo import placebo_cutoffs
from bayes_mrdd.designs.latent.priors import latent_priors
from bayes_mrdd.designs.latent.reference.mhrm import MAX_CYCLES, MAX_ERROR
from bayes_mrdd.designs.latent.reference.two_stage import fit_two_stage
from bayes_mrdd.designs.latent.results import LatentContext, LatentEstimate, LatentFit
from bayes_mrdd.designs.latent.second_stage import SecondStage
from bayes_mrdd.multilevel.family_data import check_outcome
from bayes_mrdd.reference.curve import with_curve
from bayes_mrdd.reference.least_squares import with_site_slopes
from bayes_mrdd.reference.meta import Heterogeneity, q_test
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.checks import Check
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.sampling.settings import Seed, Settings, resolve_seed
from bayes_mrdd.study.arguments import open_columns, tidy
from bayes_mrdd.study.attrition import attrition_at_cutoff
from bayes_mrdd.study.base import FROM_THE_OUTCOME, Study, remembers_study
from bayes_mrdd.study.cutoff import CutoffRule
from bayes_mrdd.study.density import binomial
from bayes_mrdd.study.pooling import a_tenth, if_any
from bayes_mrdd.study.remarks import warn_of_few_sites, with_notes
from bayes_mrdd.study.robust import Robust
from bayes_mrdd.support.errors import DataError, Notes, check_choice
from bayes_mrdd.support.text import listing

if TYPE_CHECKING:
    from bayes_mrdd.sampling.model import Model

_FEW_OUTCOMES = 100


class LatentRD(Study[LatentFit]):
    """A regression discontinuity on the sum of a test's items, with one row a person.

    An item response model relates the items to ability, and the effect is linear in the ability of
    the person and of their site. People of equal ability fall on both sides of the cutoff, so the
    effect can be estimated away from it. ``"flexible"``, the default, measures ability from the
    items alone, and lets the outcome bend in it and in the score. ``"2pl"``, the joint model, takes
    the outcome to be linear in ability: it is more precise, and wrong if the outcome bends.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame, or the path of a CSV or TSV file. It is not changed.
    outcome, items, site
        The columns of the outcome, the items and the site's label. An item is 0/1, or graded
        with whole points from 0. A person with no outcome still counts in the measurement model and
        in the site's mean score. MRD needs no site.
    cutoff
        A number, or a column where the cutoff differs between sites or cohorts.
    treated
        Assignment is to those with ``score <treated> cutoff``: "<", "<=", ">" or ">=", or in words
        "below", "at-or-below", "above" or "at-or-above".
    design
        "mrd" if people are assigned by their own score; "hrd" if whole sites are assigned by
        their mean score.
    covariates
        Columns to adjust the outcome for. A person who lacks one counts as having no outcome.
    treatment
        A 0/1 column that is only checked against the rule.
    missing_items
        What a missing answer is: an "error", "wrong", or to "skip" in the likelihood. The score
        counts the points gained either way.
    score_effect
        Let the score itself have a slope in the joint model, as it has in the flexible one.
    missing
        Codes that stand for a missing value: a list for all columns but `site`, or a dict of
        lists by column.

    Attributes
    ----------
    n_treated : int
        The people who are assigned to treatment.

    Raises
    ------
    DataError
        If the data or an argument cannot be used; the message says why.

    References
    ----------
    The designs are from Morell, Han, Kwon, Sung, Liu and Yang (2026), arXiv:2604.03535. The
    equations are this library's own reading of that paper's abstract.
    """

    _MODELS: ClassVar = {
        "flexible": "the items alone, then an outcome that may bend in ability and in the score",
        "2pl": "2PL items, with the outcome and the effect linear in ability",
    }
    _FAMILIES = ("gaussian", "bernoulli")

    def __init__(
        self,
        data: Any,
        *,
        outcome: str,
        items: Iterable[str],
        cutoff: float | str,
        treated: str,
        design: str,
        site: str | None = None,
        covariates: str | Iterable[str] | None = None,
        treatment: str | None = None,
        missing_items: str = "error",
        score_effect: bool = False,
        missing: MissingCodes = None,
    ) -> None:
        self._arguments = tidy(locals())
        check_choice("design", design, ["mrd", "hrd"])
        score = "the site's mean score" if design == "hrd" else "the score"
        advice = "The score counts right answers over items=. LatentRD needs a rule that was kept."
        self._design = LatentDesign(
            outcome=outcome,
            items=self._arguments["items"],
            site=site,
            rule=CutoffRule(score, read_rule(treated), self._arguments["cutoff"], advice),
            design=design,
            covariates=self._arguments["covariates"],
            treatment=treatment,
            missing_items=missing_items,
            score_effect=score_effect,
        )
        columns = open_columns(data, self._arguments, notes := Notes())
        self._kept = Kept(self._design.select(columns, notes), columns.taken, columns.index)
        self.n, self.n_sites = len(self._rows.outcome), len(self._rows.sizes)
        self.n_treated = int(self._rows.treated.sum())
        self.notes, self._notes = tuple(notes), notes

    @remembers_study
    def reference(
        self,
        name: str = "two_stage",
        *,
        seed: Seed = None,
        max_cycles: int = MAX_CYCLES,
        progress: bool = True,
    ) -> LatentEstimate:
        """A frequentist estimate, to check the Bayesian one against.

        Parameters
        ----------
        name
            "two_stage", the flexible model by MH-RM for the items and then REML; or "mhrm", the
            joint model by Cai's (2010) Metropolis-Hastings Robbins-Monro algorithm.
        seed
            An int or a NumPy Generator, to make the estimate repeatable.
        max_cycles
            The most cycles, of 50 imputations each, before it stops with a warning.
        progress
            Whether to show progress on standard error.
        """
        check_choice("The reference's name", name, ["two_stage", "mhrm"])
        rows, run = self._rows, (resolve_seed(seed), max_cycles, progress, MAX_ERROR)
        if name == "mhrm":
            estimator = f"Maximum likelihood by MH-RM: {self._MODELS['2pl']}"
            return LatentEstimate._of(rows, estimator, self._sample("2pl"), *run)
        estimator, sample = (
            f"MH-RM and then REML: {self._MODELS['flexible']}",
            self._sample("flexible"),
        )
        fit, stage = fit_two_stage(rows, *run)
        return LatentEstimate(estimator, sample, fit, run[0], LatentContext.of(rows, stage), name)

    def _fit(self, model: "Model", settings: Settings) -> LatentFit:
        stages = getattr(getattr(model, "like", model), "stages", (None, None))
        sample, context = self._sample(model.name), LatentContext.of(self._rows, stages[1])
        if model.label == model.name:
            return LatentFit._of(model, sample, settings, context)
        needed = (*context.outline.parameter_names, *BY_SITE * self._has_sites)
        if absent := [name for name in needed if name not in model.fast().named_vars]:
            note = f"Effects by score and their checks need {listing(absent, None)}."
            return cast(LatentFit, Fit._of(model, with_notes(sample, note), settings))
        note = "Effects by score, and their checks, assume that abilities are still normal."
        return LatentFit._of(model, with_notes(sample, note), settings, context)

    def _choose(self, name: str | None, family: str, priors: Any, model: Any = None) -> "Model":
        if name is None and model is not None and "bend" not in getattr(model, "named_vars", ()):
            name = "2pl"
        chosen = super()._choose(name, family, priors, model)
        if family == "gaussian" or model is not None:
            return chosen
        words = (
            f"{self._MODELS['flexible']}; linear in the chance of a 1, whose variance follows it"
        )
        return replace(chosen, description=f"Bayesian flexible: {words}")

    def _model(self, name: str, family: str) -> "Model":
        from bayes_mrdd.designs.latent.flexible import Flexible
        from bayes_mrdd.designs.latent.model import Latent

        rows = self._rows
        if name == "2pl" and family != "gaussian":
            raise DataError("The joint model '2pl' needs a normal outcome. Use 'flexible'.")
        check_outcome(rows.outcome[rows.has_outcome], self._outcome, family)
        return (
            Latent(rows)
            if name == "2pl"
            else Flexible(replace(rows, score_effect=True), self._stages)
        )

    @cached_property
    def _stages(self) -> tuple[ItemPosterior, SecondStage]:
        items = ItemPosterior(self._rows, latent_priors(self._rows))
        return items, SecondStage(self._rows, items.measured)

    @cached_property
    def _placebo(self) -> Check:
        return placebo_cutoffs(self._stages[1], self._outcome)

    def _robust(self, moderated: bool = True) -> Robust | None:
        return self._at_cutoff[0] if self._has_sites and not self._rows.hierarchical else None

    @cached_property
    def _at_cutoff(self) -> tuple[Robust, Heterogeneity | None]:
        """The tests of variation in the sites' jumps, by a smooth curve in the score."""
        rows = with_curve(self._rows.as_sharp_rd())
        robust = Robust(Kept(rows), moderated=False)
        effects, _ = if_any(lambda: with_site_slopes(rows.regression(by_arm=False)))
        return robust, q_test(effects, robust.p) if effects else None

    def _to_calibrate(self, name: str | None) -> str | None:
        if name == "flexible":
            raise DataError(FROM_THE_OUTCOME)
        return name or "2pl"

    def _reference_for(self, name: str, settings: Settings) -> dict[str, Any]:
        counterpart = "mhrm" if name == "2pl" else "two_stage"
        return {"name": counterpart, "seed": settings.seed, "progress": settings.progress}

    def _design_checks(self, quick: bool) -> list[Check]:
        rows = self._rows
        sorting = binomial((rows.running - rows.cutoff)[rows.units], rows.treated[rows.units])
        terms = ScoreTerms(1, True, float(np.abs((roster := self._roster()).x).max()))
        return [sorting, self._placebo, attrition_at_cutoff(roster, terms, smooth=True)]

    def _roster(self) -> Roster:
        rows = self._rows
        labels = (Sites.one(self.n), rows.sites) if rows.hierarchical else (rows.sites, None)
        return Roster(rows.outcome, rows.running - rows.cutoff, rows.treated == 1, *labels)

    def _sample(self, name: str) -> Sample:
        rows = self._rows
        n, notable = (
            pd.Series(rows.sizes, rows.sites.labels),
            a_tenth(np.nanstd(rows.outcome, ddof=1)),
        )
        test = self._at_cutoff[1] if self._robust() else None
        about = {"notable_sd": notable, "moderators": (), "heterogeneity": test}
        sample = self._sampled(self._describe(), n, None, [], **about)
        distinct = len(np.unique(rows.outcome[rows.has_outcome]))
        if name == "2pl" and distinct <= min(_FEW_OUTCOMES, rows.has_outcome.sum() / 4):
            sample = with_notes(
                sample,
                f"Column {self._outcome!r} has only {distinct} distinct values. If it is a raw "
                "test score, or has a floor or a ceiling, it is not a straight line in ability; "
                "that gives this model false effects, and the checks can miss it.",
            )
        if (rows.responses < 0).any():
            sample = with_notes(sample, "Effects by score are for people who answer every item.")
        return warn_of_few_sites(sample, self.n_sites)

    def _describe(self) -> str:
        design = self._design
        parts = [
            f"Latent {design.design.upper()} of {design.outcome!r} on {len(design.items)} items",
            f"treated where {design.rule}",
            f"adjusted for {listing(design.covariates, None)}" if design.covariates else "",
            "with a slope for the score itself" if design.score_effect else "",
        ]
        return (
            f"{', '.join(filter(None, parts))}: {self._sizes()}, "
            f"{self.n_treated:,} of the rows treated."
        )
