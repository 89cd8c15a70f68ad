"""A multilevel regression discontinuity whose running variable is a test score."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from bayes_mrdd.data.columns import MissingCodes
from bayes_mrdd.data.kept import Kept
from bayes_mrdd.data.window import read_rule
from bayes_mrdd.designs.latent.assignment import ByTestScore
from bayes_mrdd.designs.latent.design import LatentDesign
from bayes_mrdd.designs.latent.estimate import LatentEstimate, fit_joint
from bayes_mrdd.designs.latent.fit import LatentFit
from bayes_mrdd.designs.latent.flexible import Flexible
from bayes_mrdd.designs.latent.model import Latent
from bayes_mrdd.designs.latent.parameters import BY_SITE
from bayes_mrdd.designs.latent.reference.mhrm import MAX_CYCLES, MAX_ERROR
from bayes_mrdd.designs.latent.reference.two_stage import fit_two_stage
from bayes_mrdd.designs.latent.results import LatentContext
from bayes_mrdd.multilevel.family_data import check_outcome
from bayes_mrdd.results.estimate import Pending
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.results.provenance import StudyFacts
from bayes_mrdd.sampling.model import Model
from bayes_mrdd.sampling.settings import Seed, resolve_seed
from bayes_mrdd.study.arguments import Labels, open_columns, tidy, with_labels
from bayes_mrdd.study.base import Study
from bayes_mrdd.study.cutoff import CutoffRule
from bayes_mrdd.study.facts import facts_of, warn_of_few_sites
from bayes_mrdd.study.fitting import Plan
from bayes_mrdd.study.menu import Menu
from bayes_mrdd.study.pooling import a_tenth
from bayes_mrdd.support.errors import DataError, Notes, check_choice
from bayes_mrdd.support.text import listing

_MODELS = {
    "flexible": "the items alone, then an outcome that may be curved in ability and in the score",
    "2pl": "2PL items, with the outcome and the effect linear in ability",
}
_FEW_OUTCOMES = 100


class LatentRD(Study[LatentFit]):
    """A regression discontinuity on the sum of a test's items, with one row a person.

    An item response (IRT) model relates the items to the ability of the person and of their site.
    People of equal ability fall on both sides of the cutoff, so the effect can be estimated away
    from it. ``"flexible"``, the default, measures ability from the items alone, and adds it to
    `SharpRD`'s model ``"extrapolation"``. ``"2pl"``, the joint model, takes the outcome and the
    effect to be linear in ability: it is more precise, and wrong if the outcome is curved.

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
        Columns to adjust the outcome for.
    missing_covariates
        With "drop", a person who lacks one counts as having no outcome. "impute" keeps them.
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
    labels
        Words for tables, axes and reports, by column. They replace a Stata, SPSS or SAS file's own.
    cluster
        The label of groups within a site whose outcomes share a random effect, such as classrooms.
        It is for the flexible model, as `comparison` is.
    comparison
        A 0/1 column: 1 for a cohort or a place where the rule was not in force, so that nobody was
        treated. Those rows need no cutoff.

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

    _MENU = Menu(
        _MODELS,
        families=("gaussian", "bernoulli"),
        extrapolate=("flexible",),
        slow_to_mix=("flexible",),
    )
    _assignment: ByTestScore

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
        missing_covariates: str = "drop",
        treatment: str | None = None,
        missing_items: str = "error",
        score_effect: bool = False,
        missing: MissingCodes = None,
        labels: Labels | None = None,
        cluster: str | None = None,
        comparison: str | None = None,
    ) -> None:
        arguments = tidy(locals())
        check_choice("design", design, ["mrd", "hrd"])
        score = "the site's mean score" if design == "hrd" else "the score"
        advice = "The score counts right answers over items=. LatentRD needs a rule that was kept."
        self._design = LatentDesign(
            outcome=outcome,
            items=arguments["items"],
            site=site,
            rule=CutoffRule(score, read_rule(treated), arguments["cutoff"], advice),
            design=design,
            covariates=arguments["covariates"],
            treatment=treatment,
            missing_items=missing_items,
            score_effect=score_effect,
            missing_covariates=missing_covariates,
            cluster=cluster,
            comparison=comparison,
        )
        columns = open_columns(data, arguments, notes := Notes())
        arguments = with_labels(arguments, columns.table)
        self._rows = self._design.select(columns, notes)
        kept = Kept(self._rows, columns.taken, columns.index)
        super().__init__(ByTestScore(type(self).__name__, arguments, kept, notes))
        self.n_treated = int(self._rows.treated.sum())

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
        run = {"seed": resolve_seed(seed), "max_cycles": max_cycles, "progress": progress}
        return cast(LatentEstimate, self._estimate(name, **run))

    def _solve(self, name: str, **options: Any) -> Pending:
        check_choice("The reference's name", name, ["two_stage", "mhrm"])
        rows, seed = self._rows, options["seed"]
        run = seed, options["max_cycles"], options["progress"], MAX_ERROR
        if name == "mhrm":
            self._require_joint_options(name, "two_stage")
            estimator, facts = f"Maximum likelihood by MH-RM: {_MODELS['2pl']}", self._facts("2pl")
            fit, stage = fit_joint(rows, *run), None
        else:
            estimator = f"MH-RM and then REML: {_MODELS['flexible']}"
            facts = self._facts("flexible")
            fit, stage = fit_two_stage(rows, *run)
        context = LatentContext.of(rows, stage)
        return partial(LatentEstimate, estimator, facts, fit, seed, context, name)

    def _plan(self, model: Model) -> Plan:
        own: Any = cast(Any, model).like if model.is_users else model
        stage = own.stages[1] if model.name == "flexible" else None
        facts, context = self._facts(model.name), LatentContext.of(self._rows, stage)
        if not model.is_users:
            return Plan(LatentFit, facts, context)
        needed: tuple[str, ...] = ("bend",) if stage else ()
        needed += (*context.outline.parameter_names, *(BY_SITE if self._rows.has_sites else ()))
        if absent := [name for name in needed if name not in model.fast().named_vars]:
            note = f"Effects by score and their checks need {listing(absent, None)}."
            return Plan(Fit, facts.with_notes(note))
        note = "Effects by score, and their checks, assume that abilities are still normal."
        return Plan(LatentFit, facts.with_notes(note), context)

    def _name_of(self, model: Any) -> str | None:
        return None if "bend" in getattr(model, "named_vars", ()) else "2pl"

    def _model(self, name: str, family: str) -> Model:
        rows = self._rows
        if name == "2pl" and family != "gaussian":
            raise DataError("The joint model '2pl' needs a normal outcome. Use 'flexible'.")
        check_outcome(rows.outcome[rows.has_outcome], self._assignment.outcome, family)
        if name == "2pl":
            self._require_joint_options(name, "flexible")
            return Latent(rows)
        return Flexible(replace(rows, score_effect=True), self._assignment.stages)

    def _require_joint_options(self, name: str, instead: str) -> None:
        for option in ("cluster", "comparison"):
            if getattr(self._design, option) is not None:
                raise DataError(f"{name!r} does not work with {option}=. Use {instead!r}.")

    def _counterpart(self, options: Mapping[str, Any]) -> dict[str, Any]:
        name = "mhrm" if options["name"] == "2pl" else "two_stage"
        return {"name": name, "seed": options["seed"], "progress": options["progress"]}

    def _facts(self, name: str) -> StudyFacts:
        rows, study = self._rows, self._assignment
        notable, test = a_tenth(np.nanstd(rows.outcome, ddof=1)), study.at_cutoff[1]
        about = {"notable_sd": notable, "moderators": (), "heterogeneity": test}
        facts = facts_of(study, self._describe(), study.sizes, (None, []), **about)
        distinct = len(np.unique(rows.outcome[rows.has_outcome]))
        if name == "2pl" and distinct <= min(_FEW_OUTCOMES, rows.has_outcome.sum() / 4):
            facts = facts.with_notes(
                f"Column {study.outcome!r} has only {distinct} distinct values. If it is a raw "
                "test score, or has a floor or a ceiling, it is not a straight line in ability; "
                "that gives this model false effects, and the checks can miss it."
            )
        if (rows.responses < 0).any():
            facts = facts.with_notes("Effects by score are for people who answer every item.")
        return warn_of_few_sites(facts, self.n_sites)

    def _describe(self) -> str:
        design = self._design
        parts = [
            f"Latent {design.design.upper()} of {design.outcome!r} on {len(design.items)} items",
            f"treated where {design.rule}",
            f"adjusted for {listing(design.covariates, None)}" if design.covariates else "",
            "with a slope for the score itself" if design.score_effect else "",
        ]
        words, size = ", ".join(filter(None, parts)), self._assignment.in_words()
        apart = int((~self._rows.faces_rule).sum())
        comparison = f" and {apart:,} in the comparison group" if apart else ""
        return f"{words}: {size}, {self.n_treated:,} of the rows treated{comparison}."
