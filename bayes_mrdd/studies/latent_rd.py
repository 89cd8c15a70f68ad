"""A multilevel regression discontinuity whose running variable is a test score."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayes_mrdd.bayes.priors import Priors, latent_priors
from bayes_mrdd.bayes.settings import Seed, Settings, resolve_seed
from bayes_mrdd.bayes.spec import Spec
from bayes_mrdd.checks.density import binomial
from bayes_mrdd.checks.table import Check
from bayes_mrdd.data.columns import MissingCodes
from bayes_mrdd.data.window import read_rule
from bayes_mrdd.errors import check_choice, listening
from bayes_mrdd.latent.pilot import Pilot, full_pilot
from bayes_mrdd.latent.rows import LatentRows
from bayes_mrdd.notes import Notes
from bayes_mrdd.predictive.latent import LatentPeople
from bayes_mrdd.predictive.laws import DataModel
from bayes_mrdd.reference.local_rd import fit_local_rd
from bayes_mrdd.reference.mhrm import MAX_CYCLES, MAX_ERROR, fit_mhrm
from bayes_mrdd.reference.structure import Structure
from bayes_mrdd.results.base import Sample
from bayes_mrdd.results.latent import LatentContext
from bayes_mrdd.results.latent_estimate import LatentEstimate
from bayes_mrdd.results.latent_fit import LatentFit
from bayes_mrdd.results.source import Source
from bayes_mrdd.studies.arguments import tidy
from bayes_mrdd.studies.base import Study, remembers_study, warn_of_few_sites, with_notes
from bayes_mrdd.studies.cutoff_rule import CutoffRule
from bayes_mrdd.studies.latent_design import LatentDesign
from bayes_mrdd.studies.pooling import site_table
from bayes_mrdd.text import count, listing

if TYPE_CHECKING:
    from bayes_mrdd.bayes.posterior import Builder

# A second fit that serves only as a check may have this Monte Carlo error, in standard errors.
_CHECK_ERROR = 0.15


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
        still counts in the measurement model and in the site's mean score.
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
        site: str,
        cutoff: float | str,
        treated: str,
        design: str,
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
        notes = Notes()
        self._kept = self._design.select(self._open(data, notes), notes)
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
        return self._estimate(self._rows, resolve_seed(seed), max_cycles, progress, MAX_ERROR)

    def _estimate(
        self, rows: LatentRows, seed: int, max_cycles: int, progress: bool, error: float
    ) -> LatentEstimate:
        sample, structure = self._sample("2pl"), Structure(rows.sites.codes, True, rows)
        fit = fit_mhrm(rows.responses, structure, self._pilot, seed, max_cycles, progress, error)
        estimator = f"Maximum likelihood by MH-RM: {self._MODELS['2pl']}"
        return LatentEstimate(estimator, sample, fit, seed, _context(rows))

    def _fit(self, spec: Spec, settings: Settings, rows: LatentRows | None = None) -> LatentFit:
        from bayes_mrdd.bayes.latent import Latent
        from bayes_mrdd.bayes.posterior import sample_posterior

        rows, sample = rows or self._rows, self._sample("2pl")
        priors = latent_priors(rows).replace(spec.priors)
        idata = sample_posterior(Latent(rows, self._pilot, priors), settings)
        return LatentFit(spec.name, self._estimator(spec), sample, idata, priors, _context(rows))

    def _with_score_effect(self, result: LatentFit | LatentEstimate) -> LatentFit | LatentEstimate:
        """The same analysis, but with a slope for the score itself."""
        rows, options = replace(self._rows, score_effect=True), result.settings["options"]
        with listening(alone=True):
            if isinstance(result, LatentFit):
                return self._fit(result._spec, result._sampler, rows)
            cycles, progress = options.get("max_cycles", MAX_CYCLES), options.get("progress", True)
            return self._estimate(rows, result.seed, cycles, progress, _CHECK_ERROR)

    @cached_property
    def _pilot(self) -> Pilot:
        return full_pilot(self._rows)

    def _priors(self, name: str, family: str) -> Priors:
        return latent_priors(self._rows)

    def _builder(self, spec: Spec) -> "Builder":
        from bayes_mrdd.bayes.latent import Latent

        return Latent(self._rows, self._pilot, spec.priors)

    def _data_model(self, spec: Spec) -> DataModel:
        return LatentPeople(self._rows, self._design.outcome)

    def _reference_for(self, source: Source) -> LatentEstimate:
        return self.reference(seed=source.settings.seed, progress=source.settings.progress)

    def _design_checks(self) -> list[Check]:
        rows = self._rows
        return [binomial((rows.running - rows.cutoff)[rows.units], rows.treated[rows.units])]

    def _sample(self, name: str) -> Sample:
        rows = self._rows
        sample = Sample(
            description=self._describe(),
            n=self.n,
            sites=site_table(pd.Series(rows.sizes, rows.sites.labels), None),
            moderators=(),
            notes=self.notes,
            heterogeneity=None,
            notable_sd=(np.nanstd(rows.outcome, ddof=1) / 10, "a tenth of the outcome's SD"),
            outcome=self._design.outcome,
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
            f"{', '.join(filter(None, parts))}: {count(self.n, 'row')} in "
            f"{count(self.n_sites, 'site')}, {self.n_treated:,} of the rows treated."
        )


def _context(rows: LatentRows) -> LatentContext:
    return LatentContext(rows.outline(), fit_local_rd(rows))
