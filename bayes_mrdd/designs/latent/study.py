"""A multilevel regression discontinuity whose running variable is a test score."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pandas as pd

from bayes_mrdd.data.columns import MissingCodes
from bayes_mrdd.data.kept import Kept
from bayes_mrdd.data.window import read_rule
from bayes_mrdd.designs.latent.design import LatentDesign
from bayes_mrdd.designs.latent.parameters import BY_SITE
from bayes_mrdd.designs.latent.reference.mhrm import MAX_CYCLES, MAX_ERROR
from bayes_mrdd.designs.latent.results import LatentContext, LatentEstimate, LatentFit
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.checks import Check
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.sampling.settings import Seed, Settings, resolve_seed
from bayes_mrdd.study.arguments import open_columns, tidy
from bayes_mrdd.study.base import Study, remembers_study
from bayes_mrdd.study.cutoff import CutoffRule
from bayes_mrdd.study.density import binomial
from bayes_mrdd.study.pooling import a_tenth
from bayes_mrdd.study.remarks import warn_of_few_sites, with_notes
from bayes_mrdd.support.errors import Notes, check_choice
from bayes_mrdd.support.text import listing

if TYPE_CHECKING:
    from bayes_mrdd.sampling.model import Model


class LatentRD(Study[LatentFit]):
    """A regression discontinuity on the sum of 0/1 test items, with one row a person.

    A 2PL model relates the items to ability, and the outcome and the effect are linear in the
    ability of the person and of their site. People of equal ability fall on both sides of the
    cutoff, so the effect can be estimated away from it. That rests on assumptions which an
    ordinary RD does not need; the results check them. The one model is ``"2pl"``.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame, or the path of a CSV or TSV file. It is not changed.
    outcome, items, site
        The columns of the outcome, the 0/1 items and the site's label. A person with no outcome
        still counts in the measurement model and in the site's mean score. MRD needs no site.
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
        counts right answers either way.
    score_effect
        Let the score itself have a slope in the outcome, beside ability.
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

    _MODELS: ClassVar = {"2pl": "2PL items, with the outcome and the effect linear in ability"}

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
        self.notes = tuple(notes)

    @remembers_study
    def reference(
        self,
        name: str = "mhrm",
        *,
        seed: Seed = None,
        max_cycles: int = MAX_CYCLES,
        progress: bool = True,
    ) -> LatentEstimate:
        """The maximum-likelihood estimate, to check the Bayesian one against.

        Parameters
        ----------
        name
            "mhrm", Cai's (2010) Metropolis-Hastings Robbins-Monro algorithm.
        seed
            An int or a NumPy Generator, to make the estimate repeatable.
        max_cycles
            The most cycles, of 50 imputations each, before it stops with a warning.
        progress
            Whether to show progress on standard error.
        """
        check_choice("The reference's name", name, ["mhrm"])
        estimator = f"Maximum likelihood by MH-RM: {self._MODELS['2pl']}"
        run = resolve_seed(seed), max_cycles, progress, MAX_ERROR
        return LatentEstimate._of(self._rows, estimator, self._sample("2pl"), *run)

    def _fit(self, model: "Model", settings: Settings) -> LatentFit:
        sample, context = self._sample("2pl"), LatentContext.of(self._rows)
        if model.label == model.name:
            return LatentFit._of(model, sample, settings, context)
        needed = (*context.outline.parameter_names, *BY_SITE * self._has_sites)
        if absent := [name for name in needed if name not in model.fast().named_vars]:
            note = f"Effects by score and their checks need {listing(absent, None)}."
            return cast(LatentFit, Fit._of(model, with_notes(sample, note), settings))
        note = "Effects by score, and their checks, assume that abilities are still normal."
        return LatentFit._of(model, with_notes(sample, note), settings, context)

    def _model(self, name: str, family: str) -> "Model":
        from bayes_mrdd.designs.latent.model import Latent

        return Latent(self._rows)

    def _reference_for(self, name: str, settings: Settings) -> dict[str, Any]:
        return {"seed": settings.seed, "progress": settings.progress}

    def _design_checks(self, quick: bool) -> list[Check]:
        rows = self._rows
        return [binomial((rows.running - rows.cutoff)[rows.units], rows.treated[rows.units])]

    def _sample(self, name: str) -> Sample:
        rows = self._rows
        n, notable = (
            pd.Series(rows.sizes, rows.sites.labels),
            a_tenth(np.nanstd(rows.outcome, ddof=1)),
        )
        sample = self._sampled(self._describe(), n, None, [], notable_sd=notable, moderators=())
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
